// Each process downloads under a name of its own, so no two ever write one file. The name says whose it is, and the
// owner keeps touching it, which lets the next process tell a download in progress from one that was killed.
import { randomBytes } from 'node:crypto';
import { constants, existsSync, readlinkSync, type Stats, statSync } from 'node:fs';
import { copyFile, mkdir, readdir, rename, rm, utimes } from 'node:fs/promises';
import { hostname } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { shortDigest } from '../digests.js';
import { hasSize } from './cache.js';
import { pause } from './retry.js';

const HEARTBEAT_MS = 1000;
const ABANDONED_AFTER_MS = 5000;
const POLL_SECONDS = 0.1;
const PARKED = 'parked';
/** Python's partial files have eight digits or none, and are left alone: Xet does not fill them in order. */
const OWNER = /^\.(parked|[0-9a-f]{12})(?:-([0-9a-f]{8})-(\d+))?\.incomplete$/;

interface Leftover {
  readonly path: string;
  readonly stats: Stats;
  /** Whether it is certain that nobody writes it. */
  readonly isFree: boolean;
}

/** Process ids mean something only on one host, and in one container of it. */
function processSpace(): string {
  const namespace = '/proc/self/ns/pid';
  return shortDigest([hostname(), existsSync(namespace) && readlinkSync(namespace)], 8);
}

function hasEnded(pid: number): boolean {
  try {
    return !process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'ESRCH';
  }
}

export class PartialFile {
  readonly path: string;
  private heartbeat?: NodeJS.Timeout;

  constructor(
    private readonly blobPath: string,
    private readonly fullSize: number,
  ) {
    this.path = `${blobPath}.${randomBytes(6).toString('hex')}-${processSpace()}-${process.pid}.incomplete`;
  }

  get size(): number {
    return statSync(this.path, { throwIfNoEntry: false })?.size ?? 0;
  }

  /** Another process may have finished the same file. */
  get isPublished(): boolean {
    return hasSize(this.blobPath, this.fullSize);
  }

  /** Takes over the longest download that was interrupted, after waiting for one that is still going on. */
  async claim(signal: AbortSignal, onBytes: (count: number) => void): Promise<void> {
    await mkdir(dirname(this.blobPath), { recursive: true });
    let [lastState, quietSince] = ['', 0];
    while (!this.isPublished) {
      const [longest] = await this.leftovers();
      if (!longest) break;
      const state = `${longest.path} ${longest.stats.size} ${longest.stats.mtimeMs}`;
      if (state !== lastState) [lastState, quietSince] = [state, performance.now()];
      if (longest.isFree || performance.now() - quietSince > ABANDONED_AFTER_MS) {
        await this.adopt(longest);
        break;
      }
      onBytes(Math.min(longest.stats.size, this.fullSize));
      await pause(POLL_SECONDS, signal);
    }
    const touch = (): void => void utimes(this.path, new Date(), new Date()).catch(() => {});
    this.heartbeat = setInterval(touch, HEARTBEAT_MS).unref();
  }

  /** A blob that is already there stays, since someone may be reading it. */
  async publish(): Promise<void> {
    if (!this.isPublished) await rename(this.path, this.blobPath);
  }

  /** Leaves an unfinished download for the next run, and clears away what a finished one no longer needs. */
  async release(): Promise<void> {
    clearInterval(this.heartbeat);
    const parked = `${this.blobPath}.${PARKED}.incomplete`;
    const parkedSize = statSync(parked, { throwIfNoEntry: false })?.size ?? 0;
    if (!this.isPublished && this.size > parkedSize) return rename(this.path, parked);
    const spent = this.isPublished ? (await this.leftovers()).filter(({ isFree }) => isFree) : [];
    for (const { path } of [this, ...spent]) await rm(path, { force: true });
  }

  /** The longest first. */
  private async leftovers(): Promise<Leftover[]> {
    const [folder, blob] = [dirname(this.blobPath), basename(this.blobPath)];
    return (await readdir(folder))
      .filter((name) => name.startsWith(blob))
      .flatMap((name) => {
        const [path, owner] = [join(folder, name), OWNER.exec(name.slice(blob.length))];
        const stats = statSync(path, { throwIfNoEntry: false });
        if (!owner || !stats) return [];
        const [, tag, space, pid] = owner;
        return [{ path, stats, isFree: tag === PARKED || (space === processSpace() && hasEnded(Number(pid))) }];
      })
      .sort((a, b) => b.stats.size - a.stats.size);
  }

  /** A silent owner may only be suspended, and write again, so its file is copied. A failure just loses the start. */
  private async adopt({ path, isFree }: Leftover): Promise<void> {
    try {
      await (isFree ? rename(path, this.path) : copyFile(path, this.path, constants.COPYFILE_FICLONE));
      await rm(path, { force: true });
    } catch {
      await rm(this.path, { force: true });
    }
  }
}
