import { Tensor } from '../../tensor/tensor.js';
import type { Conditioning } from '../conditioning.js';
import { evaluateIn } from '../evaluate.js';
import type { Components, PromptEncoder } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import { loadTextEncoder } from './clip.js';
import { checkContextWidth, ENCODING, tokenize } from './prompts.js';

/** As in diffusers' StableDiffusionPipeline: the last hidden state of the padded prompt. */
export async function openClipPrompts(components: Components, denoiser: DenoiserInfo): Promise<PromptEncoder> {
  const { loadTokenizer } = await import('../../formats/clip-tokenizer.js');
  const [tokenizer, encoder] = [loadTokenizer(components.tokenizer.origin), loadTextEncoder(components.text_encoder)];
  checkContextWidth(components.text_encoder, encoder.width, denoiser);
  return async (prompts, control) => {
    const encoded: Conditioning[] = [];
    for (const prompt of prompts) {
      const ids = tokenize(tokenizer, prompt, control);
      const values = evaluateIn(ENCODING, encoder.layers, () => encoder.encode(Tensor.of(ids, [1, ids.length])));
      encoded.push({ context: Tensor.of(values, [1, ids.length, encoder.width]) });
      await control.pause();
    }
    return encoded;
  };
}
