import { Tensor } from '../../tensor/tensor.js';
import { embedsGuidance } from '../conditioning.js';
import { type Family, inPatches } from '../family.js';
import { openClipTokenizer } from '../text/clip-prompts.js';
import { openFluxPrompts, openT5Tokenizer } from './prompts.js';
import { fluxFile } from './single-file.js';
import { FluxTransformer, PATCH } from './transformer.js';

const CLASS_NAME = 'FluxTransformer2DModel';

export const flux: Family = {
  name: 'FLUX.1',
  denoiserFolder: 'transformer',
  networks: { [CLASS_NAME]: FluxTransformer },
  serves: ({ className }) => className === CLASS_NAME,
  singleFile: fluxFile,
  components: {
    vae: 'decoder',
    text_encoder: 'encoder',
    tokenizer: 'tokenizer',
    text_encoder_2: 'encoder',
    tokenizer_2: 'tokenizer',
  },
  openPromptEncoder: openFluxPrompts,
  tokenizers: { text_encoder: openClipTokenizer, text_encoder_2: openT5Tokenizer },
  conditionOnSettings: ({ cfgScale }, denoiser) => ({
    ...(embedsGuidance(denoiser) && { guidance: Tensor.of([cfgScale]) }),
  }),
  latents: (denoiser) => inPatches(denoiser, PATCH),
  // Of the published models, only schnell lacks a guidance embedding.
  defaults: (denoiser) =>
    embedsGuidance(denoiser) ? { steps: 28, cfgScale: 3.5 } : { steps: 4, guidesOnRequest: true },
  schedulerOverrides: { _pipeline: { evenLevels: ['euler'], shiftsBy: 'size' } },
  editing: { strength: 0.6, maskedStrength: 0.6, roundsUp: true },
  isNativeOnly: true,
};
