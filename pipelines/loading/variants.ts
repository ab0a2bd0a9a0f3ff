// One model around other denoisers: its own again, or quantized forms of it.
import { join } from 'node:path';
import { fileError } from '../../formats/file-errors.js';
import type { WeightSource } from '../../formats/weight-source.js';
import { filesIn } from '../../formats/weight-source.js';
import { loadDenoiser } from '../../quant/saved-model.js';
import { dropIdleMemory } from '../../tensor/memory.js';
import type { Job } from '../job.js';
import { digestOfFiles } from '../long-runs/identity.js';
import { withScratchFolder } from '../scratch.js';
import type { NativeModel } from './model.js';
import { locateModel } from './model-files.js';

/** Each stage opens a denoiser of its own, so that the weights of the one before it can be freed. */
export function withDenoiser(model: NativeModel, weights: WeightSource | string): NativeModel {
  dropIdleMemory();
  return { ...model, denoiser: loadDenoiser(weights, model.files.base) };
}

/** The denoiser of a folder that `quantize` made from `float`: it holds that model's config and unquantized tensors. */
export async function findQuantized(float: NativeModel, name: string, job: Job): Promise<string> {
  const { origin: denoiser } = (await locateModel({ model: name }, job)).denoiser;
  const { quantization } = loadDenoiser(denoiser);
  if (!quantization) throw fileError(name, 'it is not quantized; give a folder that "diffquant quantize" wrote');
  const replaced = float.denoiser.network.layers.filter((layer) => quantization.layers.has(layer.name));
  const isSameModel = await withScratchFolder(async (scratch) => {
    await float.denoiser.saveRemainder(scratch, replaced);
    const [names, present] = [filesIn(scratch), filesIn(denoiser)];
    const digest = (folder: string): Promise<string> =>
      digestOfFiles(
        names.map((file) => join(folder, file)),
        job,
      );
    return names.every((file) => present.includes(file)) && (await digest(scratch)) === (await digest(denoiser));
  });
  if (!isSameModel) throw fileError(name, `it was not made from ${float.files.name}; give its float model with -m`);
  return denoiser;
}
