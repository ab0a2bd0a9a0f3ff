import type { Tokenizer } from '../../formats/tokenizers/clip.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Components, PromptEncoder } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import { encodeInSteps } from './encoder.js';
import { loadTextEncoder } from './load.js';
import { checkContextWidth, tokenize } from './prompts.js';

const TOKENS = 512;

export async function openUmt5Tokenizer({ tokenizer }: Components): Promise<Tokenizer> {
  return (await import('../../formats/tokenizers/t5.js')).loadT5Tokenizer(tokenizer.origin, TOKENS);
}

/** As in diffusers' WanPipeline, the encoder sees no padding, and zeros fill the context afterwards. */
export async function openUmt5Prompts(components: Components, denoiser: DenoiserInfo): Promise<PromptEncoder> {
  const tokenizer = await openUmt5Tokenizer(components);
  const encoder = loadTextEncoder(components.text_encoder, ['umt5']);
  checkContextWidth(components.text_encoder, encoder.width, denoiser);
  return async (prompts, control) => {
    const texts = prompts.map((prompt) => tokenize(tokenizer, prompt, control));
    return (await encodeInSteps(encoder, texts, () => control.pause())).map((state) => {
      const values = new Float32Array(TOKENS * encoder.width);
      values.set(state);
      return { context: Tensor.of(values, [1, TOKENS, encoder.width]) };
    });
  };
}
