import { Tensor } from '../../tensor/tensor.js';
import { type Family, inPatches } from '../family.js';
import { qwen3Prompts } from '../text/qwen3-prompts.js';
import { zImageFile } from './single-file.js';
import { PATCH, ZImageTransformer } from './transformer.js';

const CLASS_NAME = 'ZImageTransformer2DModel';
const TOKENS = 512;

export const zImage: Family = {
  name: 'Z-Image',
  denoiserFolder: 'transformer',
  networks: { [CLASS_NAME]: ZImageTransformer },
  serves: ({ className }) => className === CLASS_NAME,
  singleFile: zImageFile,
  // The zeros only let prompts of any lengths share a batch.
  ...qwen3Prompts({ longest: TOKENS, pads: false, thinks: true }, { hiddenStates: [-2] }, (states, width) => {
    const values = new Float32Array(TOKENS * width);
    values.set(states);
    return { context: Tensor.of(values, [1, TOKENS, width]), lengths: Tensor.of([states.length / width]) };
  }),
  latents: (denoiser) => inPatches(denoiser, PATCH),
  // This pipeline counts guidance from 0, so its 5 is 6 here.
  defaults: () => ({ cfgScale: 6 }),
  distilled: [{ name: /turbo/i, steps: 8, cfgScale: 1 }],
  schedulerOverrides: { _pipeline: { evenLevels: ['euler', 'unipc'], shiftsBy: 'size' } },
  editing: { strength: 0.6, maskedStrength: 1, roundsUp: true },
  isNativeOnly: true,
};
