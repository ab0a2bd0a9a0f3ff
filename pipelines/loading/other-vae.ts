// Finds the VAE that `--vae` names, to use in place of a model's own.

import { existsSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { UserError } from '../../errors.js';
import { accessing, oneLine } from '../../formats/file-errors.js';
import { type HubFile, selectDiffusersFiles } from '../../formats/hub/select.js';
import { CONFIG_FILE, filesIn, type WeightSource } from '../../formats/weights/source.js';
import { tinyVaeSource } from '../../models/vae/tiny-files.js';
import { componentSource } from '../../quant/saved-model.js';
import type { Job } from '../job.js';
import { download, meansHub } from './download.js';

export const VAE_FOLDER = 'vae';

/** A repository without a config is searched for a tiny decoder, and larger files than this cannot be one. */
const LARGEST_TINY_BYTES = 2 ** 26;

export interface OtherVae {
  /** As the user gave it. */
  readonly name: string;
  readonly source: WeightSource;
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

function sourceAt(path: string): WeightSource {
  const hasConfig = (folder: string): boolean => existsSync(join(folder, CONFIG_FILE));
  if (!accessing(path, 'read', () => statSync(path)).isDirectory()) {
    const isPartOfFolder =
      /^(config\.json$|diffusion_pytorch_model\b)/.test(basename(path)) && hasConfig(dirname(path));
    return isPartOfFolder ? componentSource(dirname(path)) : tinyVaeSource(path, [path]);
  }
  const folder = [join(path, VAE_FOLDER), path].find(hasConfig);
  if (folder) return componentSource(folder);
  return tinyVaeSource(
    path,
    weightFilesAmong(filesIn(path)).map((name) => join(path, name)),
  );
}

/** Downloads it if it is on the Hub. */
export async function locateVae(name: string | undefined, job: Job): Promise<OtherVae | undefined> {
  if (name === undefined) return undefined;
  if (meansHub(name, undefined))
    return { name, source: sourceAt(await download(name, undefined, selectVaeFiles, job)) };
  if (existsSync(name)) return { name, source: sourceAt(name) };
  throw new UserError(`No VAE "${oneLine(name)}": give a folder or a file that exists, or a Hub id (owner/name)`);
}
