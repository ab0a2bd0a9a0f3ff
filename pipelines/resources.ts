// What the machine has room for.
import { existsSync, statfsSync, statSync } from 'node:fs';
import { freemem, totalmem } from 'node:os';
import { dirname, resolve } from 'node:path';
import { UserError } from '../errors.js';
import { formatBytes } from '../eval/report/comparison.js';
import { sumOf } from '../tensor/values.js';

/** The rest is for activations, a decoder and the file cache. */
const SHARE_FOR_WEIGHTS = 0.6;

function memoryGiven(): number {
  const text = process.env.DIFFQUANT_MEMORY;
  if (!text) return Infinity;
  if (!(Number(text) > 0)) throw new UserError(`DIFFQUANT_MEMORY must be a number of gigabytes above 0, not "${text}"`);
  return Number(text) * 1e9;
}

/** The most that this process could ever have, in bytes: the machine's, its container's, or what the user allows. */
export function memoryLimit(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity, memoryGiven());
}

/** How many of a network's `bytes` of float weights to hold now. Only Linux counts its file cache as free. */
export function floatAllowance(bytes: number): number {
  const free = process.platform === 'linux' ? freemem() + process.memoryUsage.rss() : Infinity;
  const room = SHARE_FOR_WEIGHTS * Math.min(memoryLimit(), free);
  return bytes <= room ? Infinity : room;
}

export interface Write {
  /** It need not exist yet. */
  readonly path: string;
  readonly bytes: number;
  /** The setting that would put it elsewhere. */
  readonly remedy: string;
}

function nearestExisting(path: string): string {
  return existsSync(path) || dirname(path) === path ? path : nearestExisting(dirname(path));
}

/** Infinite where the file system does not say. */
function freeBytes(folder: string): number {
  try {
    const { bavail, blocks, bsize } = statfsSync(folder);
    return blocks > 0 ? bavail * bsize : Infinity;
  } catch {
    return Infinity;
  }
}

/** Refuses `work` unless each disk has room for all the writes that go to it. */
export function checkDiskSpace(work: string, writes: readonly Write[]): void {
  const placed = writes.map((write) => {
    const folder = nearestExisting(resolve(write.path));
    return { ...write, folder, disk: statSync(folder).dev };
  });
  for (const { folder, disk } of placed) {
    const together = placed.filter((other) => other.disk === disk);
    const [needed, free] = [sumOf(together, ({ bytes }) => bytes), freeBytes(folder)];
    if (needed <= free) continue;
    const settings = together.map(({ remedy }) => remedy).join(' or ');
    throw new UserError(
      `${work} will write ${formatBytes(needed)} to the disk of ${folder}, which has ${formatBytes(free)} free; make room, or point ${settings} at another`,
      { code: 'FILE_SYSTEM' },
    );
  }
}
