// An image depends only on its seed, so a run can be cut anywhere. Ranges are the unit of resuming, sharding and queueing.
import { UserError } from '../../errors.js';
import { oneLine } from '../../formats/file-errors.js';
import { bytesOnDisk } from '../loading/file-identity.js';
import type { Model } from '../loading/model.js';
import type { Run } from '../sampling/run.js';
import type { Range } from '../sampling/sample-images.js';

/** In bytes of weights × pixels × denoiser calls: a few seconds of one core, which is what a kill should cost. */
const RANGE_WORK = 2 ** 43;
const MOST_IN_RANGE = 256;
const MOST_SHARDS = 1_000_000;

export interface Shard {
  /** From 1 to `count`. */
  readonly index: number;
  readonly count: number;
}

/** Shard 0 is shard n, so that an array covers the run whether it counts from 0 or from 1. */
export function parseShard(text: string): Shard {
  const [index, count] = /^(\d+)\/(\d+)$/.exec(text)?.slice(1).map(Number) ?? [];
  if (count >= 1 && count <= MOST_SHARDS && index <= count) return { index: index || count, count };
  throw new UserError(oneLine(`A shard is i/n with i from 1 to n (or from 0 to n − 1), such as 3/8, not "${text}"`));
}

export function shareOf(images: number, { index, count }: Shard = { index: 1, count: 1 }): Range {
  return { first: Math.floor(((index - 1) * images) / count), end: Math.floor((index * images) / count) };
}

/** A whole number of batches. */
export function rangeSize({ files }: Model, { shape, plan, cfgScale, batch }: Run): number {
  const pixels = (shape.frames ?? 1) * shape.height * shape.width;
  const work = bytesOnDisk(files.denoiser) * pixels * plan.denoiserCalls * (cfgScale === 1 ? 1 : 2);
  return batch * Math.max(1, Math.floor(Math.min(MOST_IN_RANGE, RANGE_WORK / work) / batch));
}

/** What `held` leaves out of `wanted`, cut at the multiples of `size`. */
export function missingRanges(wanted: Range, held: readonly Range[], size: number): Range[] {
  const missing: Range[] = [];
  let first = wanted.first;
  for (const next of [...held.toSorted((a, b) => a.first - b.first), { first: wanted.end, end: wanted.end }]) {
    const gapEnd = Math.min(next.first, wanted.end);
    while (first < gapEnd) {
      const end = Math.min(gapEnd, (Math.floor(first / size) + 1) * size);
      missing.push({ first, end });
      first = end;
    }
    first = Math.max(first, next.end);
  }
  return missing;
}

export function rangeName({ first, end }: Range): string {
  return `${first}-${end}`;
}
