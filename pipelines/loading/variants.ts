// One model around other denoisers: its own again, or quantized forms of it.

import { join } from 'node:path';
import { fileError } from '../../formats/file-errors.js';
import type { WeightSource } from '../../formats/weights/source.js';
import { filesIn, folderSource } from '../../formats/weights/source.js';
import { ENCODER_PARTS } from '../../models/vae/vae.js';
import { applyQuantization, type Quantization } from '../../quant/quantization.js';
import { componentsBeside, loadDenoiser } from '../../quant/saved-model.js';
import { dropIdleMemory } from '../../tensor/memory.js';
import type { Job } from '../job.js';
import { withScratchFolder } from '../scratch.js';
import { componentsOf, saveRemainder } from './components.js';
import { digestOfFiles } from './file-identity.js';
import type { NativeModel } from './model.js';
import { withComponents } from './model.js';
import { locateModel } from './model-files.js';

/** Replaces the model's float kernels, which frees their weights. */
export function withQuantization<Own extends NativeModel>(model: Own, quantization: Quantization): Own {
  applyQuantization(model.denoiser.network, quantization);
  return withComponents({ ...model, denoiser: { ...model.denoiser, quantization } }, quantization.components);
}

/**
 * Each stage opens a denoiser of its own, so that the weights of the one before it can be freed. A quantized one brings
 * the components that were quantized with it.
 */
export function withDenoiser(model: NativeModel, weights: WeightSource | string): NativeModel {
  dropIdleMemory();
  const denoiser = loadDenoiser(weights, model.files.base);
  return withComponents({ ...model, denoiser }, denoiser.quantization?.components);
}

/** The files of a quantized denoiser, and then those of the components beside it that were quantized with it. */
export function quantizedFiles(denoiser: string): string[] {
  const folders = [denoiser, ...componentsBeside(denoiser).map((name) => join(denoiser, '..', name))];
  return folders.flatMap((folder) => folderSource(folder).files());
}

/** Whether `folder` holds every file that `save` writes, with the same contents. */
function holdsSame(folder: string, save: (scratch: string) => Promise<void>, job: Job): Promise<boolean> {
  return withScratchFolder(async (scratch) => {
    await save(scratch);
    const [names, present] = [filesIn(scratch), filesIn(folder)];
    const digest = (parent: string): Promise<string> =>
      digestOfFiles(
        names.map((file) => join(parent, file)),
        job,
      );
    return names.every((file) => present.includes(file)) && (await digest(scratch)) === (await digest(folder));
  });
}

/** The denoiser of a folder that `quantize` made from `float`: it holds that model's config and unquantized tensors. */
export async function findQuantized(float: NativeModel, name: string, job: Job): Promise<string> {
  const { origin: denoiser } = (await locateModel({ model: name }, job)).denoiser;
  const { quantization } = loadDenoiser(denoiser);
  if (!quantization) throw fileError(name, 'it is not quantized; give a folder that "diffquant quantize" wrote');
  const replaced = float.denoiser.network.layers.filter((layer) => quantization.layers.has(layer.name));
  let isSameModel = await holdsSame(denoiser, (scratch) => float.denoiser.saveRemainder(scratch, replaced), job);
  for (const [folder, made] of Object.entries(quantization.components ?? {})) {
    const own = componentsOf(float).find((component) => component.folder === folder);
    const encodes = [...made.tensors().keys()].some((key) => ENCODER_PARTS.test(key));
    isSameModel &&=
      !!own &&
      (await holdsSame(made.origin, (scratch) => saveRemainder(scratch, own, made.quantization(), encodes), job));
  }
  if (!isSameModel) throw fileError(name, `it was not made from ${float.files.name}; give its float model with -m`);
  return denoiser;
}
