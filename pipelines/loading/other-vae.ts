// Finds the VAE that `--vae` names, to use in place of a model's own.

import { existsSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { UserError } from '../../errors.js';
import { accessing, fileError, oneLine } from '../../formats/file-errors.js';
import { type HubFile, selectDiffusersFiles } from '../../formats/hub/select.js';
import { CONFIG_FILE, filesIn, type WeightSource } from '../../formats/weights/source.js';
import type { Tensors } from '../../formats/weights/views.js';
import { findAutoencoder } from '../../models/single-file/autoencoder.js';
import { describeContents, readSingleFile } from '../../models/single-file/contents.js';
import { tinyVaeSource } from '../../models/vae/tiny-files.js';
import { componentSource } from '../../quant/saved-model.js';
import type { Job } from '../job.js';
import { download, meansHub } from './download.js';
import { inPlaceOf } from './parts.js';

export const VAE_FOLDER = 'vae';
/** Where Optimum puts its halves. */
export const EXPORTED_VAE_FOLDERS = ['vae_decoder', 'vae_encoder'];

/** A repository without a config is searched for a tiny decoder, and larger files than this cannot be one. */
const LARGEST_TINY_BYTES = 2 ** 26;

export interface OtherVae {
  /** As the user gave it. */
  readonly name: string;
  /** Whether it has only weights, for the config of the model's own VAE. */
  readonly needsConfig: boolean;
  replace(own: WeightSource | undefined): WeightSource;
}

/** Where the same weights come in both forms, the PyTorch file is left out. */
function weightFilesAmong(names: readonly string[]): string[] {
  const hasTwin = (name: string): boolean => names.includes(name.replace(/\.\w+$/, '.safetensors'));
  return names.filter((name) => /\.safetensors$/i.test(name) || (/\.(pth?|bin)$/i.test(name) && !hasTwin(name)));
}

function selectVaeFiles(files: HubFile[]): string[] {
  if (files.some(({ path }) => path === CONFIG_FILE || path === `${VAE_FOLDER}/${CONFIG_FILE}`))
    return selectDiffusersFiles(files, { denoisers: [VAE_FOLDER], networks: [], settings: [] });
  const small = files.filter(({ path, size }) => !path.includes('/') && size <= LARGEST_TINY_BYTES);
  return weightFilesAmong(small.map(({ path }) => path));
}

function hasConfig(folder: string): boolean {
  return existsSync(join(folder, CONFIG_FILE));
}

function isPartOfFolder(path: string): boolean {
  return /^(config\.json$|diffusion_pytorch_model\b)/.test(basename(path)) && hasConfig(dirname(path));
}

function sourceAt(path: string): WeightSource {
  if (!accessing(path, 'read', () => statSync(path)).isDirectory())
    return isPartOfFolder(path) ? componentSource(dirname(path)) : tinyVaeSource(path, [path]);
  const folder = [join(path, VAE_FOLDER), path].find(hasConfig);
  if (folder) return componentSource(folder);
  return tinyVaeSource(
    path,
    weightFilesAmong(filesIn(path)).map((name) => join(path, name)),
  );
}

function whole(name: string, source: WeightSource): OtherVae {
  return { name, needsConfig: false, replace: () => source };
}

/** Such a file does not say how its latents are scaled, which differs between models whose VAEs have one shape. */
function withOwnConfig(path: string, tensors: Tensors, own: WeightSource | undefined): WeightSource {
  const { _class_name = 'AutoencoderKL', latent_channels: taken = 4 } = (own?.config() ?? {}) as Record<
    string,
    unknown
  >;
  if (!own || !/^AutoencoderKL(?!Wan)/.test(String(_class_name)))
    throw fileError(
      path,
      'it has no config, and the model has no VAE like it to lend one; give a folder with config.json',
    );
  const channels = tensors.get('decoder.conv_in.weight')?.shape[1];
  if (channels !== taken)
    throw fileError(path, `it decodes latents of ${channels} channels, but the model makes ${taken}`);
  return inPlaceOf(own, path, tensors);
}

function localVae(path: string): OtherVae {
  if (statSync(path).isDirectory() || isPartOfFolder(path)) return whole(path, sourceAt(path));
  const file = readSingleFile(path);
  const [tensors, contents] = [findAutoencoder(file), describeContents(file)];
  if (tensors) return { name: path, needsConfig: true, replace: (own) => withOwnConfig(path, tensors, own) };
  if (contents) throw fileError(path, `it holds ${contents}`);
  return whole(path, sourceAt(path));
}

/** Downloads it if it is on the Hub. */
export async function locateVae(name: string | undefined, job: Job): Promise<OtherVae | undefined> {
  if (name === undefined) return undefined;
  if (meansHub(name, undefined)) return whole(name, sourceAt(await download(name, undefined, selectVaeFiles, job)));
  if (existsSync(name)) return localVae(name);
  throw new UserError(`No VAE "${oneLine(name)}": give a folder or a file that exists, or a Hub id (owner/name)`);
}
