// How many cores this process may keep busy. Node counts the affinity mask, but Node 20 ignores a container's quota.
import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { posix } from 'node:path';

/** Gives '' for a file that is not there. */
type Reader = (path: string) => string;

function readIfPresent(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

interface CgroupVersion {
  readonly fileSystem: string;
  /** How /proc/self/cgroup and a mount's options name the hierarchy. Version 2 has only one, without a name. */
  readonly controller: string;
  /** The files that hold the quota and then its period. */
  readonly files: readonly string[];
}

const VERSIONS: readonly CgroupVersion[] = [
  { fileSystem: 'cgroup', controller: 'cpu', files: ['cpu.cfs_quota_us', 'cpu.cfs_period_us'] },
  { fileSystem: 'cgroup2', controller: '', files: ['cpu.max'] },
];

/** The folders of this process's group and of those around it, as far as they are mounted. */
function groupFolders({ fileSystem, controller }: CgroupVersion, read: Reader): string[] {
  const memberships = [...read('/proc/self/cgroup').matchAll(/^\d+:([^:\n]*):(.*)$/gm)];
  const group = memberships.find(([, controllers]) => controllers.split(',').includes(controller))?.[2];
  if (group === undefined) return [];
  const mounts = read('/proc/self/mountinfo').matchAll(/^(?:\S+ ){3}(\S+) (\S+) .* - (\S+) \S* (\S+)$/gm);
  return [...mounts].flatMap(([, root, mountPoint, type, options]) => {
    if (type !== fileSystem || (controller && !options.split(',').includes(controller))) return [];
    // A container may be shown only its own part of the tree, while its group is still named from the host's root.
    const steps = posix.relative(unescapeOctal(root), group).split('/').filter(Boolean);
    if (steps[0] === '..') return [];
    const top = unescapeOctal(mountPoint);
    return [top, ...steps.map((_, depth) => posix.join(top, ...steps.slice(0, depth + 1)))];
  });
}

function unescapeOctal(path: string): string {
  return path.replace(/\\([0-7]{3})/g, (_, code: string) => String.fromCharCode(Number.parseInt(code, 8)));
}

/** The tightest CPU quota on this process, in cores, or Infinity. */
export function cpuQuota(read: Reader = readIfPresent): number {
  const quotas = VERSIONS.flatMap((version) =>
    groupFolders(version, read).map((folder) => {
      const words = version.files.flatMap((name) => read(posix.join(folder, name)).trim().split(' '));
      // No limit is "max" or -1.
      const cores = Number(words[0]) / Number(words[1]);
      return cores > 0 ? cores : Number.POSITIVE_INFINITY;
    }),
  );
  return Math.min(...quotas);
}

/** Part of a core counts as one, since a thread that is throttled now and then still adds to the speed. */
export function usableCores(quota: number = cpuQuota()): number {
  return Math.min(availableParallelism(), Math.ceil(quota));
}
