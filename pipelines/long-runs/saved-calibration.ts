import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { parseWith, readJson, writeFileAtomic, writeFolderAtomic } from '../../formats/files.js';
import { ProgressStore } from '../../quant/progress-store.js';
import { saveQuantized } from '../../quant/saved-model.js';
import { calibrate } from '../calibration/calibrate.js';
import { withLayerErrors } from '../calibration/closeness.js';
import { type Calibration, TIME_PIECE } from '../calibration/driver.js';
import type { Job } from '../job.js';
import type { NativeModel } from '../loading/model.js';
import { withDenoiser } from '../loading/variants.js';

const DENOISER = 'denoiser';
const RECORD = 'calibration.json';

const recordSchema = z.object({ seconds: z.number().min(0) });

/** A later run reads the cache in no time, so the seconds are those of the run that first finished it. */
export async function timeCalibration<Result>(
  { folder }: Calibration,
  work: () => Promise<Result>,
): Promise<[result: Result, seconds: number]> {
  const began = performance.now();
  const result = await work();
  const cache = new ProgressStore(folder);
  const earlier = cache.read<number>(TIME_PIECE)?.notes;
  const seconds = earlier ?? (performance.now() - began) / 1000;
  if (earlier === undefined) cache.write(TIME_PIECE, { tensors: new Map(), notes: seconds });
  return [result, seconds];
}

/**
 * Quantizes into `folder`, unless that was done. A recipe need not give the same weights twice, so every process of a
 * run samples from those that were saved first.
 */
export async function savedCalibration(
  folder: string,
  model: NativeModel,
  calibration: Calibration,
  job: Job,
): Promise<{ denoiser: string; seconds: number }> {
  const record = join(folder, RECORD);
  if (!existsSync(record)) {
    const float = withDenoiser(model, model.files.denoiser);
    const [calibrated, seconds] = await timeCalibration(calibration, () => calibrate(float, calibration, job));
    const quantization = await withLayerErrors(float, calibration, calibrated, job);
    try {
      await writeFolderAtomic(folder, async (staged) => {
        await writeFolderAtomic(join(staged, DENOISER), (inner) => saveQuantized(inner, float.denoiser, quantization));
        for (const [name, component] of Object.entries(quantization.components ?? {}))
          await component.save?.(join(staged, name));
        writeFileAtomic(join(staged, RECORD), `${JSON.stringify({ seconds })}\n`);
      });
    } catch (error) {
      const anotherWasFirst = error instanceof UserError && existsSync(record);
      if (!anotherWasFirst) throw error;
    }
  }
  return { denoiser: join(folder, DENOISER), ...parseWith(recordSchema, readJson(record), record) };
}
