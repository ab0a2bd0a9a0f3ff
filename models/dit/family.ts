import { type Family, fixedSize } from '../family.js';
import { DiT, ORIGINAL_CONVENTION } from './dit.js';

/** That of diffusers' DiTPipeline, whose models all work on latents. */
const GUIDANCE = 4;

export const dit: Family = {
  name: 'DiT',
  denoiserFolder: 'transformer',
  networks: { DiTTransformer2DModel: DiT, Transformer2DModel: DiT },
  serves: ({ className }) => className === 'DiTTransformer2DModel',
  components: { vae: 'decoder' },
  latents: fixedSize,
  defaults: ({ nullClass }, { vae }) => (vae && nullClass !== undefined ? { cfgScale: GUIDANCE } : {}),
  conventions: { original: (config) => ({ ...config, ...ORIGINAL_CONVENTION }) },
};
