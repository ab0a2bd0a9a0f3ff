import { basename, resolve } from 'node:path';
import { formatBytes } from '../../eval/report/comparison.js';
import { fileError } from '../../formats/file-errors.js';
import { familyOf } from '../../models/families.js';
import type { Components, DistilledModel, Family, SamplingDefaults } from '../../models/family.js';
import { floatBytesIn, type Layer, limitFloatWeights } from '../../models/layer.js';
import type { DenoiserInfo, ImageShape } from '../../models/network.js';
import { isSuperResolution } from '../../models/upscalers/super-resolution.js';
import { loadVae } from '../../models/vae/load.js';
import { type Vae, withFoldedLatents } from '../../models/vae/vae.js';
import { type LoadedDenoiser, loadDenoiser } from '../../quant/saved-model.js';
import type { SchedulerConfig } from '../../samplers/config.js';
import type { Job } from '../job.js';
import { floatAllowance } from '../resources.js';
import { type LatentSpace, latentShape } from './latent-shape.js';
import type { ModelFiles } from './model-files.js';
import { type ModelIndex, readModelIndex } from './model-index.js';
import { readScheduler } from './scheduler-config.js';
import { checkFilled } from './single-file.js';

/** What most of diffusers' pipelines take. */
const USUAL_STEPS = 50;

/** A model whose configs are checked. Its weights are read when they are first needed. */
export interface Model extends LatentSpace {
  readonly files: ModelFiles;
  readonly family: Family;
  readonly index: ModelIndex;
  readonly denoiser: { readonly network: DenoiserInfo };
  readonly scheduler: SchedulerConfig;
  readonly vae?: Vae;
  readonly defaults: {
    readonly steps: number;
    readonly cfgScale: number;
    readonly shape: ImageShape;
    readonly fps?: number;
    readonly zeroNegative?: boolean;
    readonly guidesOnRequest?: boolean;
  };
  /** Present if its name says that it is a few-step model. A copy under another name has to keep these. */
  readonly distilled?: SamplingDefaults;
}

/** A model whose denoiser runs on our own kernels. */
export interface NativeModel extends Model {
  readonly denoiser: LoadedDenoiser;
}

export function takesPrompts({ family }: Pick<Model, 'family'>): boolean {
  return family.openPromptEncoder !== undefined;
}

/** The folders that the family turns prompts into conditioning with. */
export function conditioningFolders({ components }: Family): string[] {
  return Object.keys(components).filter((folder) => components[folder] !== 'decoder');
}

function openDecoder({ components }: ModelFiles, family: Family): Vae | undefined {
  const folder = Object.keys(components).find((name) => family.components[name] === 'decoder');
  return folder === undefined ? undefined : withFoldedLatents(loadVae(components[folder]), family.latentPatch);
}

/** The same model with other weights in some of its components. */
export function withComponents<Own extends Model>(model: Own, changed: Components | undefined): Own {
  if (!changed) return model;
  const files = { ...model.files, components: { ...model.files.components, ...changed } };
  return { ...model, files, vae: openDecoder(files, model.family) };
}

function checkParts(
  files: ModelFiles,
  family: Family,
  index: ModelIndex,
  { input, video }: DenoiserInfo,
  vae: Vae | undefined,
): void {
  const problem = family.whyUnsupported?.(files.components, index.config);
  if (problem) throw fileError(files.name, problem);
  if (!video && index.parts.includes('motion_adapter')) {
    throw fileError(files.name, 'its index names a motion adapter, so it needs motion_adapter/ or --motion-adapter');
  }
  if (!video && vae?.frameScale) throw fileError(files.name, 'its VAE decodes clips, but its denoiser makes images');
  const needed = conditioningFolders(family);
  if (needed.some((folder) => !files.components[folder])) {
    throw fileError(files.name, `its denoiser takes a prompt, so it needs ${needed.join('/ and ')}/`);
  }
  if (!vae && (index.parts.includes('vae') || ![1, 3].includes(input.channels))) {
    throw fileError(files.name, `its denoiser makes latents of ${input.channels} channels, so it needs vae/`);
  }
  if (vae && vae.latentChannels !== input.channels) {
    const [decoded, made] = [vae.latentChannels, input.channels].map((count) => count / (family.latentPatch ?? 1) ** 2);
    if (files.vae !== undefined) {
      throw fileError(files.vae, `it decodes latents of ${decoded} channels, but ${files.name} makes ${made}`);
    }
    throw fileError(
      files.name,
      `its denoiser takes ${made} channels and its VAE ${decoded}; only generation from noise is supported`,
    );
  }
}

/** A model's own name in a Hub id or a path. The folders above it say nothing, except in the Hub's cache. */
function ownName(idOrPath: string): string {
  return /models--[^\\/]*--([^\\/]+)[\\/]snapshots[\\/]/.exec(idOrPath)?.[1] ?? basename(resolve(idOrPath));
}

function distilledModel(files: ModelFiles, index: ModelIndex, family: Family): DistilledModel | undefined {
  const other = files.parts?.denoiser;
  const names = (other === undefined ? [files.name, ...(index.savedFrom ? [index.savedFrom] : [])] : [other]).map(
    ownName,
  );
  return family.distilled?.find(
    ({ name, unless }) => !(unless && unless in index.config) && names.some((own) => name.test(own)),
  );
}

/** Opens the other parts of a model, around its denoiser. */
export function assembleModel(found: ModelFiles, index: ModelIndex, network: DenoiserInfo, job: Job): Model {
  if (isSuperResolution(network) || index.upscale)
    throw fileError(found.name, 'it enlarges pictures; run it with "diffquant upscale"');
  const family = familyOf(network);
  const known = distilledModel(found, index, family);
  const files = known?.scheduler
    ? { ...found, schedulerChanges: { ...found.schedulerChanges, ...known.scheduler } }
    : found;
  checkFilled(files);
  const scheduler = readScheduler(files, index, family, job);
  const vae = openDecoder(files, family);
  checkParts(files, family, index, network, vae);
  const distilled = known && { steps: index.steps ?? known.steps, cfgScale: index.cfgScale ?? known.cfgScale };
  const usual = { ...family.defaults(network, files.components, index.config), ...distilled };
  const parts = { files, vae, layout: family.latents(network) };
  const defaults = {
    steps: Math.min(index.steps ?? usual.steps ?? USUAL_STEPS, scheduler.num_train_timesteps),
    cfgScale: index.cfgScale ?? usual.cfgScale ?? 1,
    shape: latentShape(parts, network.input, index),
    fps: usual.fps && (index.fps ?? usual.fps),
    zeroNegative: usual.zeroNegative,
    guidesOnRequest: usual.guidesOnRequest,
  };
  return { ...parts, family, index, denoiser: { network }, scheduler, defaults, distilled };
}

export function openModel(files: ModelFiles, job: Job): NativeModel {
  // An unsupported part says more about a foreign model than its denoiser's config does.
  const index = readModelIndex(files.index);
  const denoiser = loadDenoiser(files.denoiser, files.base);
  return { ...assembleModel(files, index, denoiser.network, job), denoiser };
}

export function recipeOf({ quantization, conversion }: Pick<LoadedDenoiser, 'quantization' | 'conversion'>): string {
  return quantization?.recipe.name ?? conversion?.from ?? 'float';
}

/**
 * Reads and packs weights now, so that it is neither timed as sampling nor done without a progress bar. Float weights
 * that do not fit the memory stay in their files, and are read for each call.
 */
export async function prepareLayers(layers: readonly Layer[], task: string, job: Job): Promise<void> {
  const bytes = floatBytesIn(layers);
  const allowance = floatAllowance(bytes);
  limitFloatWeights(layers, allowance);
  if (allowance < bytes) {
    job.warn(
      `${formatBytes(bytes)} of float weights do not fit the free memory, so some are read again for each step, which is slower; a quantized model needs far less`,
    );
  }
  await job.advance(task, 0);
  for (const [index, layer] of layers.entries()) {
    layer.kernel.prepare?.();
    await job.advance(task, (index + 1) / layers.length);
  }
}
