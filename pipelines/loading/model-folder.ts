import { createReadStream, createWriteStream, mkdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { writeFileAtomic, writeFolderAtomic } from '../../formats/files.js';
import type { Job } from '../job.js';
import type { Model } from './model.js';
import { bytesOnDisk, networkFiles, SCHEDULER_FILE } from './model-files.js';

/** Streams the contents, so that the copy is no link into a cache and does not inherit a read-only mode. */
async function copy(source: string, target: string, job: Job): Promise<void> {
  await job.pause();
  mkdirSync(dirname(target), { recursive: true });
  await pipeline(createReadStream(source, { highWaterMark: 2 ** 22 }), createWriteStream(target));
}

/**
 * Writes a model folder that is complete in itself, around the denoiser that `fill` writes, and gives that
 * denoiser's size. The folder appears whole or not at all.
 */
export function writeModelFolder(
  output: string,
  { files, denoiser, scheduler }: Model,
  job: Job,
  fill: (denoiserFolder: string) => Promise<void>,
): Promise<number> {
  const isTransformer = denoiser.network.family.includes('Transformer') || basename(files.denoiser) === 'transformer';
  const parts = [files.vae, files.textEncoder, files.tokenizer].flatMap((part) => part ?? []);
  return writeFolderAtomic(output, async (root) => {
    const denoiserFolder = join(root, isTransformer ? 'transformer' : 'unet');
    mkdirSync(denoiserFolder);
    await fill(denoiserFolder);
    const schedulerPath = join(root, 'scheduler', SCHEDULER_FILE);
    if (files.scheduler) await copy(files.scheduler, schedulerPath, job);
    else writeFileAtomic(schedulerPath, `${JSON.stringify(scheduler, null, 2)}\n`);
    if (files.index) await copy(files.index, join(root, basename(files.index)), job);
    for (const part of parts) {
      for (const path of networkFiles(part)) await copy(path, join(root, basename(part), basename(path)), job);
    }
    await job.pause();
    return bytesOnDisk(denoiserFolder);
  });
}
