import { Tensor } from '../../tensor/tensor.js';
import { type Family, resizable } from '../family.js';
import { qwen3Prompts } from '../text/qwen3-prompts.js';
import { flux2File } from './single-file.js';
import { Flux2Transformer } from './transformer.js';

const CLASS_NAME = 'Flux2Transformer2DModel';
const TOKENS = 512;
const FEW_STEPS = { steps: 4, cfgScale: 1 };

export const flux2Klein: Family = {
  name: 'FLUX.2-klein',
  denoiserFolder: 'transformer',
  networks: { [CLASS_NAME]: Flux2Transformer },
  serves: ({ className }) => className === CLASS_NAME,
  singleFile: flux2File,
  // The padding's states enter the transformer's attention too, so they cannot be trimmed.
  ...qwen3Prompts({ longest: TOKENS, pads: true, thinks: false }, { hiddenStates: [9, 18, 27] }, (states, width) => ({
    context: Tensor.of(states, [1, TOKENS, width]),
  })),
  latents: resizable,
  latentPatch: 2,
  defaults: (_, __, { is_distilled }) => (is_distilled ? { ...FEW_STEPS, guidesOnRequest: true } : { cfgScale: 4 }),
  // For a file without its pipeline's index.
  distilled: [{ name: /^(?!.*base).*klein/i, unless: '_class_name', ...FEW_STEPS }],
  whyUnsupported: (_, { _class_name }) =>
    _class_name === 'Flux2Pipeline'
      ? 'FLUX.2-dev and its Mistral encoder are not supported; use FLUX.2-klein'
      : undefined,
  schedulerOverrides: { _pipeline: { evenLevels: ['euler'], shiftsBy: 'size-and-steps' } },
  editing: { strength: 1, maskedStrength: 0.8, roundsUp: true, referenceArea: 1024 ** 2 },
  isNativeOnly: true,
};
