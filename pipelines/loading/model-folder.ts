import { createReadStream, createWriteStream, mkdirSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { fileError } from '../../formats/file-errors.js';
import { readJson, writeFileAtomic, writeFolderAtomic } from '../../formats/files.js';
import { isRecord } from '../../formats/text.js';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { CONFIG_FILE } from '../../formats/weights/source.js';
import type { ComponentSource } from '../../models/component.js';
import { DENOISER_FOLDERS } from '../../models/families.js';
import { isQuantized } from '../../quant/component.js';
import type { Job } from '../job.js';
import { bytesOnDisk } from './file-identity.js';
import type { NativeModel } from './model.js';
import { INDEX_FILE, SCHEDULER_FILE } from './model-files.js';
import { VAE_FOLDER } from './other-vae.js';
import { schedulerJson } from './scheduler-config.js';

/** Streams the contents, so that the copy is no link into a cache and does not inherit a read-only mode. */
async function copy(source: string, target: string, job: Job): Promise<void> {
  await job.pause();
  mkdirSync(dirname(target), { recursive: true });
  await pipeline(createReadStream(source, { highWaterMark: 2 ** 22 }), createWriteStream(target));
}

function writeJson(path: string, json: unknown): void {
  writeFileAtomic(path, `${JSON.stringify(json, null, 2)}\n`);
}

/** A source that is a lone file becomes a folder in diffusers' layout. */
async function writeComponent(folder: string, source: ComponentSource, job: Job): Promise<void> {
  if (isQuantized(source) && source.save) return source.save(folder);
  if (isQuantized(source) && source.merged)
    throw fileError(source.origin, 'it is quantized already, so a LoRA cannot be merged into it');
  if (statSync(source.origin).isDirectory() && !source.merged) {
    for (const path of source.files()) await copy(path, join(folder, basename(path)), job);
    return;
  }
  writeJson(join(folder, CONFIG_FILE), source.config());
  // transformers, whose configs have a `model_type`, looks for another name than diffusers does.
  const name = 'model_type' in (source.config() as object) ? 'model' : 'diffusion_pytorch_model';
  writeSafetensors(join(folder, `${name}.safetensors`), source.tensors(), { format: 'pt' });
}

/** diffusers builds the class that the index names. */
function replacedParts({ files }: NativeModel): object | undefined {
  if (files.vae === undefined || !files.index) return undefined;
  const { _class_name = 'AutoencoderKL' } = files.components[VAE_FOLDER].config() as { _class_name?: string };
  return { [VAE_FOLDER]: ['diffusers', _class_name] };
}

async function writeScheduler(root: string, { files, scheduler }: NativeModel, job: Job): Promise<void> {
  const path = join(root, 'scheduler', SCHEDULER_FILE);
  if (files.scheduler && !files.schedulerChanges) await copy(files.scheduler, path, job);
  else writeJson(path, schedulerJson(files) ?? scheduler);
}

/** Defaults that rest on the model's name, or on a manifest that an export lacks, go into the index. */
async function writeIndex(root: string, model: NativeModel, more: object, job: Job): Promise<void> {
  const { files, distilled, denoiser } = model;
  const { steps, cfgScale, width, height, frames } = denoiser.quantization?.sampling ?? {};
  const changes = [distilled ?? {}, { steps, cfgScale, width, height, frames }, more]
    .flatMap(Object.entries)
    .filter(([, value]) => value !== undefined);
  const path = join(root, INDEX_FILE);
  const parts = replacedParts(model);
  if (changes.length === 0 && !parts) return files.index ? copy(files.index, path, job) : undefined;
  const index = (files.index ? readJson(files.index) : {}) as Record<string, unknown>;
  const own = isRecord(index._diffquant) ? index._diffquant : {};
  writeJson(path, { ...index, ...parts, _diffquant: { ...own, ...Object.fromEntries(changes) } });
}

function denoiserFolderOf({ family, files }: NativeModel): string {
  const found = basename(files.denoiser.origin);
  return family.denoiserFolder ?? (DENOISER_FOLDERS.includes(found) ? found : 'unet');
}

/**
 * Writes a model folder that is complete in itself, around the denoiser that `fill` writes, and gives that
 * denoiser's size. The folder appears whole or not at all. `indexChanges` go into our own part of the index.
 */
export function writeModelFolder(
  output: string,
  model: NativeModel,
  job: Job,
  fill: (denoiserFolder: string) => Promise<void>,
  indexChanges: object = {},
): Promise<number> {
  return writeFolderAtomic(output, async (root) => {
    const denoiserFolder = join(root, denoiserFolderOf(model));
    mkdirSync(denoiserFolder);
    await fill(denoiserFolder);
    await writeScheduler(root, model, job);
    await writeIndex(root, model, indexChanges, job);
    for (const folder of Object.keys(model.family.components)) {
      const source = model.files.components[folder];
      if (source) await writeComponent(join(root, folder), source, job);
    }
    await job.pause();
    return bytesOnDisk(denoiserFolder);
  });
}
