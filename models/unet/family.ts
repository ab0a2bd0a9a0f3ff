import { embedsGuidance } from '../conditioning.js';
import { type Family, fixedSize, type PipelineConfig, resizable, type SamplingDefaults } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import { clipSkips, openClipPrompts, openClipTokenizer } from '../text/clip-prompts.js';
import { conditionOnSettings } from './added-embeddings.js';
import { ConditionalUNet } from './conditional.js';
import { MotionUNet, withMotionAdapter } from './motion.js';
import { stableDiffusionFile } from './single-file.js';
import { UNet } from './unet.js';

export const ddpm: Family = {
  name: 'DDPM UNet',
  denoiserFolder: 'unet',
  networks: { UNet2DModel: UNet },
  serves: ({ className }) => className === 'UNet2DModel',
  components: { vae: 'decoder' },
  latents(denoiser) {
    // Unlike Stable Diffusion's, this UNet must halve evenly at every level.
    const side = 2 ** denoiser.layers.filter(({ definition }) => definition.window.stride[0] > 1).length;
    return { ...fixedSize(denoiser), multiple: { frames: 1, height: side, width: side } };
  },
  defaults: () => ({}),
  upscales: true,
};

const TEXT_TO_IMAGE = {
  denoiserFolder: 'unet',
  components: { vae: 'decoder', text_encoder: 'encoder', tokenizer: 'tokenizer' },
  openPromptEncoder: openClipPrompts,
  clipSkips,
  weighsPrompts: true,
  tokenizers: { text_encoder: openClipTokenizer },
  latents: resizable,
} as const;

/** A UNet with a guidance embedding is a latent consistency model (Luo et al., 2023), in whichever pipeline. */
export function consistencyDefaults(denoiser: DenoiserInfo, pipeline: PipelineConfig): SamplingDefaults {
  if (!embedsGuidance(denoiser)) return {};
  return { steps: 4, ...(pipeline._class_name === 'LatentConsistencyModelPipeline' && { cfgScale: 8.5 }) };
}

export const stableDiffusion: Family = {
  ...TEXT_TO_IMAGE,
  name: 'Stable Diffusion',
  networks: { UNet2DConditionModel: ConditionalUNet },
  serves: ({ className, conditioning }) => className === 'UNet2DConditionModel' && !('pooled' in conditioning),
  singleFile: stableDiffusionFile,
  conditionOnSettings,
  defaults: (denoiser, _, pipeline) => ({ cfgScale: 7.5, ...consistencyDefaults(denoiser, pipeline) }),
  editing: { strength: 0.8, maskedStrength: 1 },
  // As their model cards have them.
  distilled: [{ name: /(^|[^a-z])(sd[-_ ]?turbo|sdxs)([^a-z]|$)/i, steps: 1, cfgScale: 1 }],
  // Early repositories got these two wrong.
  schedulerOverrides: { steps_offset: 1, clip_sample: false },
  upscales: true,
};

export const animateDiff: Family = {
  ...TEXT_TO_IMAGE,
  name: 'AnimateDiff',
  networks: { UNetMotionModel: MotionUNet },
  serves: ({ className }) => className === 'UNetMotionModel',
  companion: {
    folder: 'motion_adapter',
    joins: 'UNet2DConditionModel',
    merge: withMotionAdapter,
    // The published adapters were trained on linear betas, where Stable Diffusion has scaled ones.
    scheduler: { beta_schedule: 'linear', steps_offset: 1, clip_sample: false },
  },
  defaults: () => ({ cfgScale: 7.5, fps: 8 }),
};
