import { concatBatches, type ImageBatch } from '../../formats/images/batch.js';
import type { Job } from '../job.js';
import type { Run } from '../sampling/run.js';
import { type Engine, type Range, sampleImages } from '../sampling/sample-images.js';
import type { RangeRecord } from './range-record.js';

/** Samples ranges in this process, and hands over each when it is whole. */
export async function drawRanges(
  engine: Engine,
  run: Run,
  work: { ranges: readonly Range[]; task: string; job: Job },
  deliver: (record: RangeRecord) => void | Promise<void>,
): Promise<void> {
  const batches: ImageBatch[] = [];
  let [current, held, seconds] = [0, 0, 0];
  await sampleImages(engine, run, work, async (images, _subjects, batchSeconds) => {
    const range = work.ranges[current];
    batches.push(images);
    held += images.count;
    seconds += batchSeconds;
    if (held < range.end - range.first) return;
    await deliver({ ...range, images: concatBatches(batches.splice(0)), seconds });
    [current, held, seconds] = [current + 1, 0, 0];
  });
}
