// Finds a model's parts, on disk or on the Hub.

import { existsSync, readdirSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { UserError } from '../../errors.js';
import { accessing, fileError, oneLine } from '../../formats/file-errors.js';
import type { SelectFiles } from '../../formats/hub/select.js';
import { prefersOnnx } from '../../formats/weights/checkpoint.js';
import { CONFIG_FILE, ONNX_FILE, type WeightSource } from '../../formats/weights/source.js';
import type { ComponentSource } from '../../models/component.js';
import { denoiserSource, joinedSource, withConvention } from '../../models/denoiser-source.js';
import { COMPONENT_FOLDERS, DENOISER_FOLDERS, FAMILIES } from '../../models/families.js';
import type { Companion, Components } from '../../models/family.js';
import { exportedSource } from '../../models/onnx/parameters.js';
import type { PublishedModel } from '../../models/single-file/layout.js';
import { packagePath } from '../../paths.js';
import type { Base } from '../../quant/layer/extensions/delta-base.js';
import { componentSource } from '../../quant/saved-model.js';
import type { Job, JobOptions } from '../job.js';
import { type AddOnOptions, type AddOns, locateAddOns, withAddOns } from './add-ons.js';
import { checkBaseIsServed, heldBase } from './base-cache.js';
import { download, meansHub } from './download.js';
import { EVERY_NETWORK, selectModel } from './hub-pipeline.js';
import { EXPORTED_VAE_FOLDERS, locateVae, type OtherVae, VAE_FOLDER } from './other-vae.js';
import {
  type GivenParts,
  openReplacements,
  type PartOptions,
  partsGiven,
  type Replacements,
  withEncoders,
  withReplacements,
} from './parts.js';
import { filledFrom, openSingleFile, publishedPipeline, withTokenizers } from './single-file.js';

export const BUNDLED_MODELS = ['fashion-dit', 'fashion-unet', 'fashion-video', 'fashion-sr'];
export const SCHEDULER_FILE = 'scheduler_config.json';
export const INDEX_FILE = 'model_index.json';

const WEIGHTS_ENDING = /\.(safetensors|sft|ckpt|gguf|pth?|bin)$/i;
const ADAPTER_FOLDER = 'motion_adapter';

export interface PlainModelOptions extends JobOptions {
  /** A bundled name (`fashion-dit`, the default, or another `fashion-` one), a folder, a Hub id, or one file. */
  readonly model?: string;
  /** For a Hub id: a branch, tag or commit. */
  readonly revision?: string;
  /** `original` runs a DiT as its authors' code does, and not as diffusers does. A quantized copy keeps it. */
  readonly convention?: 'original';
}

export interface ModelOptions extends PlainModelOptions, PartOptions, AddOnOptions {
  /** For Stable Diffusion: a folder or a Hub id with an AnimateDiff adapter, which makes it a video model. */
  readonly motionAdapter?: string;
  /** For `me-switch`: the model that this one was fine-tuned from. It stays loaded until a job names another. */
  readonly base?: string;
  /** Replaces the model's VAE: a file, a folder, a pipeline's folder or a Hub id. */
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
  readonly parts?: GivenParts;
  /** What a single file was taken for, if its configs are not the user's. */
  readonly published?: PublishedModel;
  /** The LoRAs and embeddings that the sources above have in them. */
  readonly addOns?: AddOns;
}

type OtherParts = Replacements & { readonly vae?: OtherVae };

function firstExisting(...paths: string[]): string | undefined {
  return paths.find((path) => existsSync(path));
}

function isFolder(path: string): boolean {
  return accessing(path, 'read', () => statSync(path)).isDirectory();
}

function findDenoiser(path: string): string {
  if (!isFolder(path)) {
    if (WEIGHTS_ENDING.test(path) || /\.onnx$/i.test(path)) return path;
    throw fileError(
      path,
      'a model is a folder in the diffusers layout, or a .safetensors, .ckpt, .gguf, .pth or .onnx file; give one of those',
    );
  }
  const inner = firstExisting(...DENOISER_FOLDERS.map((name) => join(path, name)));
  if (inner) return inner;
  if (firstExisting(join(path, CONFIG_FILE), join(path, ONNX_FILE))) return path;
  const found = accessing(path, 'read', () => readdirSync(path)).join(', ') || 'nothing';
  const expected = `${DENOISER_FOLDERS.join('/, ')}/, ${CONFIG_FILE} or ${ONNX_FILE}`;
  throw fileError(path, `not a model: expected ${expected}; found ${found}`);
}

/** Optimum exports the text encoders and the VAE's halves as graphs too. */
function findComponent(root: string, name: string): ComponentSource | undefined {
  const folder = join(root, name);
  if (existsSync(folder))
    return existsSync(join(folder, ONNX_FILE)) && prefersOnnx(folder)
      ? exportedSource([folder])
      : componentSource(folder);
  const halves = name === VAE_FOLDER ? EXPORTED_VAE_FOLDERS.map((half) => join(root, half)) : [];
  return halves.length > 0 && existsSync(halves[0])
    ? exportedSource(halves.filter((half) => existsSync(half)))
    : undefined;
}

function surveyModel(name: string, path: string): ModelFiles {
  const denoiser = findDenoiser(path);
  const home = isFolder(denoiser) ? denoiser : dirname(denoiser);
  // Someone who names unet/ or the file in it means the model around it.
  const root = DENOISER_FOLDERS.includes(basename(resolve(home))) ? join(home, '..') : home;
  if (existsSync(join(home, 'openvino_model.xml')) && isFolder(denoiser))
    throw fileError(path, "it is in OpenVINO's format, which is not read; give the model that it was exported from");
  const components = COMPONENT_FOLDERS.map((folder) => [folder, findComponent(root, folder)] as const);
  return {
    name,
    denoiser: denoiserSource(denoiser),
    components: Object.fromEntries(components.flatMap(([folder, source]) => (source ? [[folder, source]] : []))),
    scheduler: firstExisting(
      join(root, 'scheduler', SCHEDULER_FILE),
      join(home, SCHEDULER_FILE),
      join(root, SCHEDULER_FILE),
    ),
    index: firstExisting(join(root, INDEX_FILE)),
  };
}

/** A folder or a Hub id, of which only what is `selected` is downloaded. */
async function locateFolder(
  name: string,
  revision: string | undefined,
  select: () => Promise<SelectFiles>,
  job: Job,
): Promise<ModelFiles> {
  if (meansHub(name, revision)) return surveyModel(name, await download(name, revision, await select(), job));
  if (revision !== undefined) throw new UserError(oneLine(`A revision applies only to a Hub id, not to "${name}"`));
  if (BUNDLED_MODELS.includes(name)) return surveyModel(name, packagePath('assets', name));
  if (existsSync(name)) return surveyModel(name, name);
  throw new UserError(
    `No model "${oneLine(name)}": give a folder or a file that exists, a Hub id (owner/name), or ` +
      BUNDLED_MODELS.join(' or '),
    { code: 'NOT_FOUND' },
  );
}

function locateConfigs(name: string, revision: string | undefined, job: Job): Promise<ModelFiles> {
  return locateFolder(name, revision, async () => selectModel([], EVERY_NETWORK), job);
}

/** Weights that are about to be replaced are not downloaded. Which text encoders those are, their configs tell. */
async function selectKept(
  model: string,
  revision: string | undefined,
  others: OtherParts,
  job: Job,
): Promise<SelectFiles> {
  const { vae, denoiser, encoders } = others;
  const refilled = [...(denoiser ? DENOISER_FOLDERS : []), ...(vae?.needsConfig ? [VAE_FOLDER] : [])];
  if (encoders.length > 0) {
    const own = await locateConfigs(model, revision, job);
    const { components } = withEncoders(own, encoders);
    refilled.push(...Object.keys(components).filter((folder) => components[folder] !== own.components[folder]));
  }
  return selectModel(vae && !vae.needsConfig ? [VAE_FOLDER] : [], refilled);
}

/** A file in a pipeline's denoiser folder has that pipeline's configs. */
function pipelineAround(path: string): string | undefined {
  const home = dirname(resolve(path));
  return DENOISER_FOLDERS.includes(basename(home)) && existsSync(join(home, CONFIG_FILE)) ? home : undefined;
}

async function locatePlain(
  options: ModelOptions,
  job: Job,
  others: OtherParts = { encoders: [] },
): Promise<ModelFiles> {
  const { model = BUNDLED_MODELS[0], revision } = options;
  const isWeights = revision === undefined && WEIGHTS_ENDING.test(model) && existsSync(model) && !isFolder(model);
  const file = isWeights ? openSingleFile(model) : undefined;
  if (!file) {
    const files = await locateFolder(model, revision, () => selectKept(model, revision, others, job), job);
    if (options.config === undefined) return files;
    throw fileError(model, "--config is for a denoiser's single file, and this is none; leave it out");
  }
  const config = options.config ?? pipelineAround(model);
  if (config === undefined) return filledFrom(publishedPipeline(file, job), file);
  if (!meansHub(config, undefined) && !(existsSync(config) && isFolder(config)))
    throw fileError(
      config,
      "--config takes a pipeline's folder in the diffusers layout, or its Hub id",
      existsSync(config) ? 'BAD_FILE' : 'NOT_FOUND',
    );
  return filledFrom(await locateConfigs(config, undefined, job), file);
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
  const denoiser = joinedSource(files.denoiser, companion, folder);
  if (denoiser) return { ...files, denoiser, schedulerChanges: companion.scheduler };
  throw fileError(
    files.denoiser.origin,
    'a motion adapter needs a Stable Diffusion UNet that has no motion modules of its own',
  );
}

export function withVae(files: ModelFiles, vae: OtherVae | undefined): ModelFiles {
  if (!vae) return files;
  const sources: Components = { ...files.components, [VAE_FOLDER]: vae.replace(files.components[VAE_FOLDER]) };
  // In the usual order, so that the digest is the same whether or not the model has a VAE of its own.
  const present = COMPONENT_FOLDERS.filter((folder) => folder in sources);
  return {
    ...files,
    vae: vae.name,
    components: Object.fromEntries(present.map((folder) => [folder, sources[folder]])),
  };
}

/** Finds a model, and downloads it if it is on the Hub. A job that encodes no text needs no tokenizers fetched. */
export async function locateModel(options: ModelOptions, job: Job, { encodesText = true } = {}): Promise<ModelFiles> {
  const { motionAdapter, convention } = options;
  // The other parts come first, so that a wrong one is refused before gigabytes are downloaded.
  const vae = await locateVae(options.vae, job);
  const addOns = await locateAddOns(options, job);
  const others = { ...openReplacements(options), vae };
  const found = withVae(withReplacements(await locatePlain(options, job, others), others), vae);
  const plain = { ...(encodesText ? await withTokenizers(found, job) : found), parts: partsGiven(options) };
  const files = withAddOns(await withAdapter(await withBase(plain, options, job), motionAdapter, job), addOns);
  if (convention === undefined) return files;
  return { ...files, convention, denoiser: withConvention(files.denoiser, convention) };
}
