import { Tensor } from '../../tensor/tensor.js';
import { evaluateIn } from '../evaluate.js';
import type { Components, PromptEncoder } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import { checkContextWidth, ENCODING, tokenize } from './prompts.js';
import { loadUmt5 } from './umt5.js';

const TOKENS = 512;

/** As in diffusers' WanPipeline, the encoder sees no padding, and zeros fill the context afterwards. */
export async function openUmt5Prompts(components: Components, denoiser: DenoiserInfo): Promise<PromptEncoder> {
  const { loadT5Tokenizer } = await import('../../formats/t5-tokenizer.js');
  const tokenizer = loadT5Tokenizer(components.tokenizer.origin, TOKENS);
  const encoder = loadUmt5(components.text_encoder);
  checkContextWidth(components.text_encoder, encoder.width, denoiser);
  return async (prompts, control) => {
    const texts = prompts.map((prompt) => tokenize(tokenizer, prompt, control));
    const lengths = texts.map((ids) => ids.length);
    let x = encoder.embed(texts.flat());
    for (const step of encoder.steps) {
      x = Tensor.of(
        evaluateIn(ENCODING, step.layers, () => step.forward(x, lengths)),
        x.shape,
      );
      await control.pause();
    }
    let end = 0;
    return lengths.map((length) => {
      const values = new Float32Array(TOKENS * encoder.width);
      values.set(x.data.subarray(end * encoder.width, (end + length) * encoder.width));
      end += length;
      return { context: Tensor.of(values, [1, TOKENS, encoder.width]) };
    });
  };
}
