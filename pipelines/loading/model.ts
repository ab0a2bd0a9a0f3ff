import { UserError } from '../../errors.js';
import { fileError } from '../../formats/file-errors.js';
import { readJson } from '../../formats/files.js';
import type { Layer } from '../../models/layer.js';
import type { ImageShape, Network } from '../../models/network.js';
import { isSuperResolution } from '../../models/upscalers/super-resolution.js';
import { loadVae, type Vae } from '../../models/vae/autoencoder-kl.js';
import { type LoadedDenoiser, loadDenoiser } from '../../quant/saved-model.js';
import { parseSchedulerConfig, type SchedulerConfig } from '../../samplers/config.js';
import type { Job } from '../job.js';
import { latentShape } from './latent-shape.js';
import { type ModelFiles, SCHEDULER_FILE } from './model-files.js';
import { type ModelIndex, readModelIndex } from './model-index.js';

// The defaults of diffusers' StableDiffusionPipeline and DiTPipeline.
const USUAL_STEPS = 50;
const TEXT_GUIDANCE = 7.5;
const CLASS_GUIDANCE = 4;

/** What sampling must know about a denoiser, whatever runs it. */
export type DenoiserInfo = Omit<Network, 'forward'>;

/** A model whose configs are checked. Its weights are read when they are first needed. */
export interface Model {
  readonly files: ModelFiles;
  readonly index: ModelIndex;
  readonly denoiser: { readonly network: DenoiserInfo };
  readonly scheduler: SchedulerConfig;
  readonly vae?: Vae;
  readonly defaults: {
    readonly steps: number;
    readonly cfgScale: number;
    readonly shape: ImageShape;
    readonly fps?: number;
  };
}

/** A model whose denoiser runs on our own kernels. */
export interface NativeModel extends Model {
  readonly denoiser: LoadedDenoiser;
}

function readScheduler({ name, scheduler }: ModelFiles, network: DenoiserInfo, job: Job): SchedulerConfig {
  if (scheduler === undefined) {
    const missing = `no scheduler/${SCHEDULER_FILE}`;
    if (network.family !== 'onnx') throw fileError(name, `it has ${missing}, which says how the model was trained`);
    job.warn(`${name} has ${missing} beside it; assuming noise prediction and 1000 linear betas from 0.0001 to 0.02`);
    return parseSchedulerConfig({ _class_name: 'DDIMScheduler' });
  }
  const json = readJson(scheduler);
  try {
    const config = parseSchedulerConfig(json);
    // StableDiffusionPipeline overrides these two, which early repositories got wrong.
    return network.contextWidth && !network.video ? { ...config, steps_offset: 1, clip_sample: false } : config;
  } catch (error) {
    throw error instanceof UserError ? fileError(scheduler, error.message) : error;
  }
}

function checkParts(
  files: ModelFiles,
  index: ModelIndex,
  { contextWidth, input, video }: DenoiserInfo,
  vae: Vae | undefined,
): void {
  if (!video && index.parts.includes('motion_adapter')) {
    throw fileError(files.name, 'its index names a motion adapter, so it needs motion_adapter/ or --motion-adapter');
  }
  if (!video && vae?.frameScale) throw fileError(files.name, 'its VAE decodes clips, but its denoiser makes images');
  if (contextWidth && !(files.textEncoder && files.tokenizer)) {
    throw fileError(files.name, 'its denoiser takes a prompt, so it needs text_encoder/ and tokenizer/');
  }
  if (!vae && (index.parts.includes('vae') || ![1, 3].includes(input.channels))) {
    throw fileError(files.name, `its denoiser makes latents of ${input.channels} channels, so it needs vae/`);
  }
  if (vae && vae.latentChannels !== input.channels) {
    throw fileError(
      files.name,
      `its denoiser takes ${input.channels} channels and its VAE ${vae.latentChannels}; only generation from noise is supported`,
    );
  }
}

/** Opens the other parts of a model, around its denoiser. */
export function assembleModel(files: ModelFiles, index: ModelIndex, network: DenoiserInfo, job: Job): Model {
  if (isSuperResolution(network) || index.upscale)
    throw fileError(files.name, 'it enlarges pictures; run it with "diffquant upscale"');
  const scheduler = readScheduler(files, network, job);
  const vae = files.vae === undefined ? undefined : loadVae(files.vae);
  checkParts(files, index, network, vae);
  if (network.family === 'UNetMotionModel' && scheduler.beta_schedule === 'scaled_linear') {
    job.warn(`The published motion adapters expect "beta_schedule": "linear"; ${files.scheduler} has scaled_linear`);
  }
  const textGuidance = network.video?.textGuidance ?? TEXT_GUIDANCE;
  const parts = { files, denoiser: { network }, vae };
  const defaults = {
    steps: Math.min(index.steps ?? USUAL_STEPS, scheduler.num_train_timesteps),
    cfgScale: network.contextWidth ? textGuidance : vae && network.nullClass !== undefined ? CLASS_GUIDANCE : 1,
    shape: latentShape(parts, network.input, index),
    fps: network.video && (index.fps ?? network.video.fps),
  };
  return { ...parts, index, scheduler, defaults };
}

export function openModel(files: ModelFiles, job: Job): NativeModel {
  // An unsupported part says more about a foreign model than its denoiser's config does.
  const index = readModelIndex(files.index);
  const denoiser = loadDenoiser(files.denoiser, files.base);
  return { ...assembleModel(files, index, denoiser.network, job), denoiser };
}

export function recipeOf({ quantization }: LoadedDenoiser): string {
  return quantization?.recipe.name ?? 'float';
}

/** Reads and packs weights now, so that it is neither timed as sampling nor done without a progress bar. */
export async function prepareLayers(layers: readonly Layer[], task: string, job: Job): Promise<void> {
  await job.advance(task, 0);
  for (const [index, layer] of layers.entries()) {
    layer.kernel.prepare?.();
    await job.advance(task, (index + 1) / layers.length);
  }
}
