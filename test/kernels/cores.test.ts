import { execFileSync } from 'node:child_process';
import { availableParallelism } from 'node:os';
import test from 'ava';
import { cpuQuota, usableCores } from '../../kernels/cores.js';

const v1 = (folder: string, quota: number, period = 100000) => ({
  [`${folder}/cpu.cfs_quota_us`]: `${quota}\n`,
  [`${folder}/cpu.cfs_period_us`]: `${period}\n`,
});
const V1_MOUNTS = (root: string): string =>
  `35 32 0:32 ${root} /cg/cpuset rw - cgroup cgroup rw,cpuset\n` +
  `33 32 0:30 ${root} /cg/cpu,cpuacct ro,nosuid master:9 - cgroup cgroup rw,cpu,cpuacct\n`;
const V2_MOUNT = '42 32 0:39 / /cg rw,relatime shared:4 - cgroup2 cgroup2 rw,nsdelegate\n';

const MACHINES: [title: string, cgroup: string, mounts: string, files: Record<string, string>, cores: number][] = [
  ['a system without cgroups', '', '', {}, Infinity],
  ['version 2 in a container', '0::/\n', V2_MOUNT, { '/cg/cpu.max': '150000 100000\n' }, 1.5],
  ['version 2 without a limit', '0::/a\n', V2_MOUNT, { '/cg/a/cpu.max': 'max 100000\n' }, Infinity],
  [
    'version 2 with the tightest limit further out',
    '0::/pods/pod:1/task\n',
    V2_MOUNT,
    {
      '/cg/pods/cpu.max': '800000 100000\n',
      '/cg/pods/pod:1/cpu.max': '150000 50000\n',
      '/cg/pods/pod:1/task/cpu.max': '400000 100000\n',
      '/cg/pods/other/cpu.max': '1000 100000\n',
    },
    3,
  ],
  [
    'version 1 in a container that sees only its own group',
    '4:cpuset:/\n3:cpu,cpuacct:/docker/abc/inner\n',
    V1_MOUNTS('/docker/abc'),
    { ...v1('/cg/cpu,cpuacct', 400000), ...v1('/cg/cpu,cpuacct/inner', 50000), ...v1('/cg/cpuset', 1000) },
    0.5,
  ],
  [
    'version 1 beside an empty version 2',
    '3:cpu,cpuacct:/a/b\n0::/\n',
    V1_MOUNTS('/') + V2_MOUNT,
    { ...v1('/cg/cpu,cpuacct', -1), ...v1('/cg/cpu,cpuacct/a', 200000), ...v1('/cg/cpu,cpuacct/a/b', -1) },
    2,
  ],
  ['a mount of another group', '3:cpu,cpuacct:/ab\n', V1_MOUNTS('/a'), v1('/cg/cpu,cpuacct', 1000), Infinity],
  [
    'a mount point with a space',
    '0::/\n',
    V2_MOUNT.replace('/cg', '/c\\040g'),
    { '/c g/cpu.max': '200000 100000\n' },
    2,
  ],
];

for (const [title, cgroup, mounts, files, cores] of MACHINES) {
  test(`the quota of ${title}`, (t) => {
    const all = { '/proc/self/cgroup': cgroup, '/proc/self/mountinfo': mounts, ...files };
    t.is(
      cpuQuota((path) => all[path] ?? ''),
      cores,
    );
  });
}

test('a quota is rounded up to whole cores, and never adds any', (t) => {
  const all = availableParallelism();
  t.deepEqual([0.1, 1, 1.5, Infinity].map(usableCores), [1, 1, Math.min(all, 2), all]);
});

(process.platform === 'linux' ? test : test.skip)('the default thread count follows the affinity mask', (t) => {
  const core = /list: (\d+)/.exec(execFileSync('taskset', ['-cp', String(process.pid)], { encoding: 'utf8' }))[1];
  const runtime = new URL('../../kernels/runtime.js', import.meta.url);
  const code = `import('${runtime}').then(({ configure }) => console.log(String(configure().threads)))`;
  const command = ['-c', core, process.execPath, ...process.execArgv, '-e', code];
  t.is(execFileSync('taskset', command, { encoding: 'utf8', env: { ...process.env, DIFFQUANT_THREADS: '' } }), '1\n');
});
