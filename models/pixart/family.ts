import { Tensor } from '../../tensor/tensor.js';
import { type Family, inPatches } from '../family.js';
import { openPixArtPrompts, openPixArtTokenizer } from './prompts.js';
import { trainedSizes } from './sizes.js';
import { PixArtTransformer } from './transformer.js';

export const pixart: Family = {
  name: 'PixArt',
  denoiserFolder: 'transformer',
  networks: { PixArtTransformer2DModel: PixArtTransformer },
  currentClass: ({ _class_name, norm_type }) =>
    _class_name === 'Transformer2DModel' && norm_type === 'ada_norm_single' ? 'PixArtTransformer2DModel' : undefined,
  serves: ({ className }) => className === 'PixArtTransformer2DModel',
  components: { vae: 'decoder', text_encoder: 'encoder', tokenizer: 'tokenizer' },
  openPromptEncoder: openPixArtPrompts,
  tokenizers: { text_encoder: (components) => openPixArtTokenizer(components) },
  conditionOnSettings: ({ height, width }, { conditioning }) => ({
    ...(conditioning.resolution && {
      resolution: Tensor.of([height, width], [1, 2]),
      aspect: Tensor.of([height / width], [1, 1]),
    }),
  }),
  latents: (denoiser) => ({
    ...inPatches(denoiser, (denoiser as PixArtTransformer).patch),
    nearestTrained: trainedSizes(denoiser.input.height),
  }),
  defaults: () => ({ steps: 20, cfgScale: 4.5 }),
  // As its model card has it.
  distilled: [{ name: /pixart[-_ ]?lcm/i, steps: 4, cfgScale: 1 }],
  isNativeOnly: true,
};
