import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { UserError } from '../../errors.js';
import { accessing, fileError, oneLine } from '../../formats/file-errors.js';
import { findWeightSets, isComplete } from '../../formats/weight-files.js';
import { companionOf } from '../../models/companions.js';
import { packagePath } from '../../paths.js';
import type { Base } from '../../quant/layer/extensions/delta-base.js';
import type { Job, JobOptions } from '../job.js';
import { checkBaseIsServed, heldBase } from './base-cache.js';
import { besideAdapter } from './motion-adapter.js';

export const BUNDLED_MODELS = ['fashion-dit', 'fashion-unet', 'fashion-video', 'fashion-sr'];
export const ONNX_FILE = 'model.onnx';
export const SCHEDULER_FILE = 'scheduler_config.json';

const DENOISER_FOLDERS = ['transformer', 'unet'];
const OWNER_AND_NAME = /^[^/\\.~][^/\\]*\/[^/\\]+$/;
const FILE_ENDING = /\.(onnx|safetensors|bin|ckpt|pth?|json)$/i;

export interface PlainModelOptions extends JobOptions {
  /** A bundled name (`fashion-dit`, the default, or another `fashion-` one), a folder, an ONNX file or a Hub id. */
  readonly model?: string;
  /** For a Hub id: a branch, tag or commit. */
  readonly revision?: string;
}

export interface ModelOptions extends PlainModelOptions {
  /** For Stable Diffusion: a folder or a Hub id with an AnimateDiff adapter, which makes it a video model. */
  readonly motionAdapter?: string;
  /** For `me-switch`: the model that this one was fine-tuned from. It stays loaded until a job names another. */
  readonly base?: string;
}

/** Where a model's parts are. Those that it lacks are undefined. */
export interface ModelFiles {
  /** As the user gave it. */
  readonly name: string;
  /** A folder, an ONNX file or an EDSR checkpoint. */
  readonly denoiser: string;
  readonly scheduler?: string;
  readonly index?: string;
  readonly vae?: string;
  readonly textEncoder?: string;
  readonly tokenizer?: string;
  readonly base?: Base;
}

function firstExisting(...paths: string[]): string | undefined {
  return paths.find((path) => existsSync(path));
}

function isFolder(path: string): boolean {
  return accessing(path, 'read', () => statSync(path)).isDirectory();
}

/** The files directly in a folder, without hidden ones. Links are followed, since the Hub's cache is made of them. */
export function filesIn(folder: string): string[] {
  return accessing(folder, 'read', () => readdirSync(folder))
    .filter((name) => !name.startsWith('.') && statSync(join(folder, name), { throwIfNoEntry: false })?.isFile())
    .sort();
}

/** The files that loading a network reads. Other variants of its weights are left out. */
export function networkFiles(path: string): string[] {
  if (!isFolder(path)) {
    return filesIn(dirname(path))
      .filter((name) => name.startsWith(basename(path)))
      .map((name) => join(dirname(path), name));
  }
  const names = filesIn(path);
  const weights = findWeightSets(names).find((set) => set.standard && isComplete(set));
  const used = weights && !names.includes(ONNX_FILE) ? ['config.json', ...weights.files] : names;
  const own = names.filter((name) => used.includes(name)).map((name) => join(path, name));
  const companion = companionOf(path);
  return companion ? [...own, ...networkFiles(companion.folder)] : own;
}

/** Files are known by path, size and time, since hashing gigabytes would cost more than a cached run does. */
export function fileIdentities(network: string): unknown[] {
  return networkFiles(network).map((path) => {
    const { size, mtimeMs, ctimeMs } = statSync(path);
    return [realpathSync(path), size, mtimeMs, ctimeMs];
  });
}

export function bytesOnDisk(network: string): number {
  return networkFiles(network).reduce((bytes, path) => bytes + statSync(path).size, 0);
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
  if (firstExisting(join(path, 'config.json'), join(path, ONNX_FILE))) return path;
  const found = accessing(path, 'read', () => readdirSync(path)).join(', ') || 'nothing';
  throw fileError(path, `not a model: expected transformer/, unet/, config.json or ${ONNX_FILE}; found ${found}`);
}

function surveyModel(name: string, path: string): ModelFiles {
  const denoiser = findDenoiser(path);
  const home = isFolder(denoiser) ? denoiser : dirname(denoiser);
  // Someone who names unet/ or the file in it means the model around it.
  const root = DENOISER_FOLDERS.includes(basename(resolve(home))) ? join(home, '..') : home;
  const part = (...segments: string[]): string | undefined => firstExisting(join(root, ...segments));
  return {
    name,
    denoiser,
    scheduler:
      part('scheduler', SCHEDULER_FILE) ?? firstExisting(join(home, SCHEDULER_FILE), join(root, SCHEDULER_FILE)),
    index: part('model_index.json'),
    vae: part('vae'),
    textEncoder: part('text_encoder'),
    tokenizer: part('tokenizer'),
  };
}

/** A missing path has the form of a Hub id too, unless it starts in a folder that exists or ends as a file does. */
function meansHub(model: string, revision: string | undefined): boolean {
  if (!OWNER_AND_NAME.test(model)) return false;
  return revision !== undefined || !(existsSync(dirname(model)) || FILE_ENDING.test(model));
}

async function download(id: string, revision: string | undefined, job: Job): Promise<string> {
  const { resolveHubModel, selectDiffusersFiles } = await import('../../formats/hub.js');
  return resolveHubModel(id, {
    revision,
    select: (files) =>
      selectDiffusersFiles(files, {
        denoisers: DENOISER_FOLDERS,
        networks: ['vae', 'text_encoder', 'motion_adapter', 'conditioning'],
        settings: ['scheduler', 'tokenizer'],
      }),
    signal: job.options.signal,
    onProgress: ({ bytes, totalBytes }) => job.report(`Downloading ${id}`, totalBytes ? bytes / totalBytes : 1),
  });
}

async function locatePlain({ model = BUNDLED_MODELS[0], revision }: PlainModelOptions, job: Job): Promise<ModelFiles> {
  if (meansHub(model, revision)) return surveyModel(model, await download(model, revision, job));
  if (revision !== undefined) throw new UserError(oneLine(`A revision applies only to a Hub id, not to "${model}"`));
  if (BUNDLED_MODELS.includes(model)) return surveyModel(model, packagePath('assets', model));
  if (existsSync(model)) return surveyModel(model, model);
  throw new UserError(
    `No model "${oneLine(model)}": give a folder or .onnx file that exists, a Hub id (owner/name), or ` +
      BUNDLED_MODELS.join(' or '),
  );
}

async function openBase(options: ModelOptions, job: Job): Promise<Pick<ModelFiles, 'base'>> {
  if (options.base === undefined) return {};
  checkBaseIsServed(options);
  const { name, denoiser } = await locatePlain({ model: options.base }, job);
  return { base: heldBase(name, denoiser, JSON.stringify(fileIdentities(denoiser))) };
}

/** Finds a model, and downloads it if it is on the Hub. */
export async function locateModel(options: ModelOptions, job: Job): Promise<ModelFiles> {
  const files = { ...(await locatePlain(options, job)), ...(await openBase(options, job)) };
  const { motionAdapter } = options;
  if (motionAdapter === undefined) return files;
  const adapter = meansHub(motionAdapter, undefined) ? await download(motionAdapter, undefined, job) : motionAdapter;
  return { ...files, denoiser: besideAdapter(files.denoiser, adapter) };
}
