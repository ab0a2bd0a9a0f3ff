import { type Family, fixedSize, resizable } from '../family.js';
import { openUmt5Prompts, openUmt5Tokenizer } from '../text/umt5-prompts.js';
import { CONDITIONING, withLearnedConditioning } from './learned-conditioning.js';
import { WanTransformer } from './transformer.js';

const CLASS_NAME = 'WanTransformer3DModel';
const FPS = 16;

export const wan: Family = {
  name: 'Wan',
  denoiserFolder: 'transformer',
  networks: { [CLASS_NAME]: WanTransformer },
  serves: ({ className, classes }) => className === CLASS_NAME && classes === 0,
  components: { vae: 'decoder', text_encoder: 'encoder', tokenizer: 'tokenizer' },
  openPromptEncoder: openUmt5Prompts,
  tokenizers: { text_encoder: openUmt5Tokenizer },
  latents: resizable,
  defaults: () => ({ cfgScale: 5, fps: FPS }),
};

/** The same transformer, with a learned context for each class in place of a text encoder. */
export const wanWithClasses: Family = {
  name: 'Wan with classes',
  denoiserFolder: 'transformer',
  networks: wan.networks,
  serves: ({ className, classes }) => className === CLASS_NAME && classes > 0,
  components: { vae: 'decoder' },
  companion: { folder: CONDITIONING, joins: CLASS_NAME, merge: withLearnedConditioning },
  latents: fixedSize,
  defaults: (_, { vae }) => ({ cfgScale: vae && 4, fps: FPS }),
};
