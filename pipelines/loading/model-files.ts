// Finds a model's parts, on disk or on the Hub.

import { existsSync, readdirSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { UserError } from '../../errors.js';
import { accessing, fileError, oneLine } from '../../formats/file-errors.js';
import { type SelectFiles, selectDiffusersFiles } from '../../formats/hub/select.js';
import { CONFIG_FILE, ONNX_FILE, type WeightSource } from '../../formats/weights/source.js';
import { denoiserSource, joinedSource, withConvention } from '../../models/denoiser-source.js';
import {
  COMPANION_FOLDERS,
  COMPONENT_FOLDERS,
  DENOISER_FOLDERS,
  FAMILIES,
  TOKENIZER_FOLDERS,
} from '../../models/families.js';
import type { Companion, Components } from '../../models/family.js';
import { packagePath } from '../../paths.js';
import type { Base } from '../../quant/layer/extensions/delta-base.js';
import { componentSource } from '../../quant/saved-model.js';
import type { Job, JobOptions } from '../job.js';
import { type AddOnOptions, type AddOns, locateAddOns, withAddOns } from './add-ons.js';
import { checkBaseIsServed, heldBase } from './base-cache.js';
import { download, meansHub } from './download.js';
import { locateVae, type OtherVae, VAE_FOLDER } from './other-vae.js';

export const BUNDLED_MODELS = ['fashion-dit', 'fashion-unet', 'fashion-video', 'fashion-sr'];
export const SCHEDULER_FILE = 'scheduler_config.json';
export const INDEX_FILE = 'model_index.json';

const ADAPTER_FOLDER = 'motion_adapter';
const DOWNLOADED = {
  denoisers: DENOISER_FOLDERS,
  networks: [...COMPONENT_FOLDERS, ...COMPANION_FOLDERS].filter((folder) => !TOKENIZER_FOLDERS.includes(folder)),
  settings: ['scheduler', ...TOKENIZER_FOLDERS],
};

export interface PlainModelOptions extends JobOptions {
  /** A bundled name (`fashion-dit`, the default, or another `fashion-` one), a folder, an ONNX file or a Hub id. */
  readonly model?: string;
  /** For a Hub id: a branch, tag or commit. */
  readonly revision?: string;
  /** `original` runs a DiT as its authors' code does, and not as diffusers does. A quantized copy keeps it. */
  readonly convention?: 'original';
}

export interface ModelOptions extends PlainModelOptions, AddOnOptions {
  /** For Stable Diffusion: a folder or a Hub id with an AnimateDiff adapter, which makes it a video model. */
  readonly motionAdapter?: string;
  /** For `me-switch`: the model that this one was fine-tuned from. It stays loaded until a job names another. */
  readonly base?: string;
  /** Replaces the model's VAE: a folder, a pipeline's folder, a Hub id, or a tiny decoder's `.pth` or `.safetensors`. */
  readonly vae?: string;
}

/** Where a model's parts are. Those that it lacks are absent. */
export interface ModelFiles {
  /** As the user gave it. */
  readonly name: string;
  readonly denoiser: WeightSource;
  readonly components: Components;
  readonly scheduler?: string;
  /** Keys that replace those of the scheduler's file. */
  readonly schedulerChanges?: Companion['scheduler'];
  readonly index?: string;
  readonly convention?: PlainModelOptions['convention'];
  readonly base?: Base;
  /** As the user gave it, if the VAE among the components is not the model's own. */
  readonly vae?: string;
  /** The LoRAs and embeddings that the sources above have in them. */
  readonly addOns?: AddOns;
}

function firstExisting(...paths: string[]): string | undefined {
  return paths.find((path) => existsSync(path));
}

function isFolder(path: string): boolean {
  return accessing(path, 'read', () => statSync(path)).isDirectory();
}

function findDenoiser(path: string): string {
  if (!isFolder(path)) {
    if (/\.(onnx|safetensors|pth?|bin)$/i.test(path)) return path;
    throw fileError(
      path,
      'a model is a folder in the diffusers layout, an .onnx file or an EDSR checkpoint; give the folder that holds this',
    );
  }
  const inner = firstExisting(...DENOISER_FOLDERS.map((name) => join(path, name)));
  if (inner) return inner;
  if (firstExisting(join(path, CONFIG_FILE), join(path, ONNX_FILE))) return path;
  const found = accessing(path, 'read', () => readdirSync(path)).join(', ') || 'nothing';
  const expected = `${DENOISER_FOLDERS.join('/, ')}/, ${CONFIG_FILE} or ${ONNX_FILE}`;
  throw fileError(path, `not a model: expected ${expected}; found ${found}`);
}

function surveyModel(name: string, path: string): ModelFiles {
  const denoiser = findDenoiser(path);
  const home = isFolder(denoiser) ? denoiser : dirname(denoiser);
  // Someone who names unet/ or the file in it means the model around it.
  const root = DENOISER_FOLDERS.includes(basename(resolve(home))) ? join(home, '..') : home;
  const present = COMPONENT_FOLDERS.filter((folder) => existsSync(join(root, folder)));
  return {
    name,
    denoiser: denoiserSource(denoiser),
    components: Object.fromEntries(present.map((folder) => [folder, componentSource(join(root, folder))])),
    scheduler: firstExisting(
      join(root, 'scheduler', SCHEDULER_FILE),
      join(home, SCHEDULER_FILE),
      join(root, SCHEDULER_FILE),
    ),
    index: firstExisting(join(root, INDEX_FILE)),
  };
}

/** A VAE that is about to be replaced is not downloaded. */
function selectModel(vae?: string): SelectFiles {
  const networks = DOWNLOADED.networks.filter((folder) => vae === undefined || folder !== VAE_FOLDER);
  return (files) => selectDiffusersFiles(files, { ...DOWNLOADED, networks });
}

async function locatePlain({ model = BUNDLED_MODELS[0], revision, vae }: ModelOptions, job: Job): Promise<ModelFiles> {
  if (meansHub(model, revision)) return surveyModel(model, await download(model, revision, selectModel(vae), job));
  if (revision !== undefined) throw new UserError(oneLine(`A revision applies only to a Hub id, not to "${model}"`));
  if (BUNDLED_MODELS.includes(model)) return surveyModel(model, packagePath('assets', model));
  if (existsSync(model)) return surveyModel(model, model);
  throw new UserError(
    `No model "${oneLine(model)}": give a folder or .onnx file that exists, a Hub id (owner/name), or ` +
      BUNDLED_MODELS.join(' or '),
    { code: 'NOT_FOUND' },
  );
}

async function withBase(files: ModelFiles, options: ModelOptions, job: Job): Promise<ModelFiles> {
  if (options.base === undefined) return files;
  checkBaseIsServed(options);
  const { name, denoiser } = await locatePlain({ model: options.base }, job);
  return { ...files, base: heldBase(name, denoiser) };
}

/** Adapters are published apart from the UNets that they move, alone or in a saved pipeline, and bring their schedule. */
async function withAdapter(files: ModelFiles, adapter: string | undefined, job: Job): Promise<ModelFiles> {
  if (adapter === undefined) return files;
  const root = meansHub(adapter, undefined) ? await download(adapter, undefined, selectModel(), job) : adapter;
  const folder = firstExisting(join(root, ADAPTER_FOLDER)) ?? root;
  if (!existsSync(join(folder, CONFIG_FILE))) {
    throw fileError(root, 'not a motion adapter: expected a folder with config.json and weights, or a Hub id');
  }
  const companion = FAMILIES.find((family) => family.companion?.folder === ADAPTER_FOLDER)?.companion as Companion;
  const denoiser = joinedSource(files.denoiser.origin, companion, folder);
  if (denoiser) return { ...files, denoiser, schedulerChanges: companion.scheduler };
  throw fileError(
    files.denoiser.origin,
    'a motion adapter needs a Stable Diffusion UNet that has no motion modules of its own',
  );
}

export function withVae(files: ModelFiles, vae: OtherVae | undefined): ModelFiles {
  if (!vae) return files;
  const sources: Components = { ...files.components, [VAE_FOLDER]: vae.source };
  // In the usual order, so that the digest is the same whether or not the model has a VAE of its own.
  const present = COMPONENT_FOLDERS.filter((folder) => folder in sources);
  return {
    ...files,
    vae: vae.name,
    components: Object.fromEntries(present.map((folder) => [folder, sources[folder]])),
  };
}

/** Finds a model, and downloads it if it is on the Hub. */
export async function locateModel(options: ModelOptions, job: Job): Promise<ModelFiles> {
  const { motionAdapter, convention } = options;
  // The VAE comes first, so that a wrong one is refused before gigabytes are downloaded.
  const vae = await locateVae(options.vae, job);
  const addOns = await locateAddOns(options, job);
  const plain = withVae(await locatePlain(options, job), vae);
  const files = withAddOns(await withAdapter(await withBase(plain, options, job), motionAdapter, job), addOns);
  if (convention === undefined) return files;
  return { ...files, convention, denoiser: withConvention(files.denoiser, convention) };
}
