// Stable Diffusion XL (Podell et al., 2023), and the models distilled from it.
import { isRecord } from '../../formats/text.js';
import { type DistilledModel, type Family, resizable } from '../family.js';
import { clipDepth } from '../text/clip.js';
import { openClipTokenizer } from '../text/clip-prompts.js';
import { conditionOnSettings } from '../unet/added-embeddings.js';
import { consistencyDefaults } from '../unet/family.js';
import { openSdxlPrompts, openSecondTokenizer } from './prompts.js';
import { sdxlFile, TURBO_NAME } from './single-file.js';

/** These models were distilled to start from the last timestep. */
const TRAILING = { timestep_spacing: 'trailing' };

function lightning(name: string, steps: number, scheduler: object = {}): DistilledModel {
  return { name: new RegExp(name, 'i'), steps, cfgScale: 1, scheduler: { ...TRAILING, ...scheduler } };
}

export const sdxl: Family = {
  name: 'SDXL',
  denoiserFolder: 'unet',
  // Its UNet is of Stable Diffusion's class.
  networks: {},
  serves: ({ className, conditioning }) => className === 'UNet2DConditionModel' && 'pooled' in conditioning,
  components: {
    vae: 'decoder',
    text_encoder: 'encoder',
    tokenizer: 'tokenizer',
    text_encoder_2: 'encoder',
    tokenizer_2: 'tokenizer',
  },
  singleFile: sdxlFile,
  openPromptEncoder: openSdxlPrompts,
  tokenizers: { text_encoder: openClipTokenizer, text_encoder_2: openSecondTokenizer },
  weighsPrompts: true,
  clipSkips: ({ text_encoder, text_encoder_2 }) => [1, Math.min(clipDepth(text_encoder), clipDepth(text_encoder_2))],
  conditionOnSettings,
  latents: resizable,
  editing: { strength: 0.3, maskedStrength: 0.9999 },
  defaults: (denoiser, _, pipeline) => ({
    cfgScale: 5,
    zeroNegative: pipeline.force_zeros_for_empty_prompt === undefined || Boolean(pipeline.force_zeros_for_empty_prompt),
    ...consistencyDefaults(denoiser, pipeline),
  }),
  whyUnsupported({ vae }, pipeline) {
    if (pipeline.requires_aesthetics_score) return "SDXL's refiner is not supported; use the base model";
    const config = vae?.config();
    const isNormalized = isRecord(config) && config.latents_mean && config.latents_std;
    return isNormalized ? 'a VAE with latents_mean and latents_std is not supported' : undefined;
  },
  // As their model cards have them. The first that matches counts.
  distilled: [
    { name: TURBO_NAME, steps: 1, cfgScale: 1, scheduler: TRAILING },
    lightning('lightning[-_ ]?1[-_ ]?step.*x0', 1, { prediction_type: 'sample' }),
    ...[1, 2, 8].map((steps) => lightning(`lightning[-_ ]?${steps}[-_ ]?step`, steps)),
    lightning('(?<![a-z])lightning(?![a-z])|xl[-_ ]?lightning', 4),
  ],
};
