import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { UserError } from '../../errors.js';
import { accessing } from '../../formats/file-errors.js';
import { writeFileAtomic } from '../../formats/files.js';
import type { Job } from '../job.js';
import type { Range } from '../sampling/sample-images.js';
import { decodeRange, encodeRange, type RangeRecord } from './range-record.js';
import { rangeName } from './ranges.js';

const RANGE_FILE = /^(\d+)-(\d+)\.range$/;

/** The finished ranges of one denoiser, a file each. Many processes may add to it, and their ranges may overlap. */
export class RangeStore {
  /** Clips are read with the rate `fps`, which is not stored since it changes no pixel. */
  constructor(
    private readonly folder: string,
    private readonly fps?: number,
  ) {}

  add(record: RangeRecord): void {
    writeFileAtomic(this.pathOf(record), encodeRange(record));
  }

  /** The sound ranges that reach into `wanted`. Damaged ones are removed, to be sampled again. */
  async check(wanted: Range, job: Job): Promise<Range[]> {
    const found = this.list().filter(({ first, end }) => first < wanted.end && end > wanted.first);
    const sound: Range[] = [];
    for (const [at, range] of found.entries()) {
      const bytes = this.bytesOf(range);
      try {
        decodeRange(bytes, range, this.pathOf(range));
        sound.push(range);
      } catch (error) {
        if (!(error instanceof UserError)) throw error;
        job.warn(`Damaged images in ${this.folder} were sampled again`);
        accessing(this.folder, 'write', () => rmSync(this.pathOf(range), { force: true }));
      }
      await job.advance('Checking saved images', (at + 1) / found.length);
    }
    return sound;
  }

  /** Images 0 to `count` in order, each exactly once. */
  *read(count: number): Generator<RangeRecord> {
    let first = 0;
    for (const range of this.list()) {
      if (range.first > first || first === count) break;
      if (range.end <= first) continue;
      const { images, seconds } = decodeRange(this.bytesOf(range), range, this.pathOf(range));
      const end = Math.min(range.end, count);
      const imageBytes = images.pixels.length / images.count;
      const pixels = images.pixels.subarray((first - range.first) * imageBytes, (end - range.first) * imageBytes);
      const share = (end - first) / images.count;
      const part = { ...images, ...(this.fps && { fps: this.fps }), count: end - first, pixels };
      yield { first, end, seconds: seconds * share, images: part };
      first = end;
    }
    if (first < count) throw new UserError(`${this.folder} lost image ${first} during the run; run the command again`);
  }

  private list(): Range[] {
    const names = existsSync(this.folder) ? accessing(this.folder, 'read', () => readdirSync(this.folder)) : [];
    return names
      .flatMap((name) => {
        const match = RANGE_FILE.exec(name);
        return match ? { first: Number(match[1]), end: Number(match[2]) } : [];
      })
      .sort((a, b) => a.first - b.first || b.end - a.end);
  }

  private pathOf(range: Range): string {
    return join(this.folder, `${rangeName(range)}.range`);
  }

  private bytesOf(range: Range): Buffer {
    const path = this.pathOf(range);
    return accessing(path, 'read', () => readFileSync(path));
  }
}
