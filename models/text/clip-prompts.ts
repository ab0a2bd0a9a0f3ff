import type { Tokenizer } from '../../formats/tokenizers/clip.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Conditioning } from '../conditioning.js';
import type { Components, PromptEncoder } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import { encodeInSteps } from './encoder.js';
import { loadTextEncoder } from './load.js';
import { checkContextWidth, tokenize } from './prompts.js';

/** Bounds the memory of a long list of prompts. */
export const PROMPTS_AT_ONCE = 8;

export async function openClipTokenizer({ tokenizer }: Components): Promise<Tokenizer> {
  return (await import('../../formats/tokenizers/clip.js')).loadTokenizer(tokenizer.origin, tokenizer.learned);
}

/** As in diffusers' StableDiffusionPipeline: the last hidden state of the padded prompt. */
export async function openClipPrompts(components: Components, denoiser: DenoiserInfo): Promise<PromptEncoder> {
  const tokenizer = await openClipTokenizer(components);
  const encoder = loadTextEncoder(components.text_encoder, ['clip_text_model', 'clip']);
  checkContextWidth(components.text_encoder, encoder.width, denoiser);
  return async (prompts, control) => {
    const encoded: Conditioning[] = [];
    for (let first = 0; first < prompts.length; first += PROMPTS_AT_ONCE) {
      const texts = prompts.slice(first, first + PROMPTS_AT_ONCE).map((prompt) => tokenize(tokenizer, prompt, control));
      const states = await encodeInSteps(encoder, texts, () => control.pause());
      encoded.push(...states.map((values) => ({ context: Tensor.of(values, [1, texts[0].length, encoder.width]) })));
    }
    return encoded;
  };
}
