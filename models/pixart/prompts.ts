import type { Tokenizer } from '../../formats/tokenizers/clip.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Components, PipelineConfig, PromptEncoder } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import { encodeInSteps } from '../text/encoder.js';
import { loadTextEncoder } from '../text/load.js';
import { checkContextWidth, tokenize } from '../text/prompts.js';

const [ALPHA_TOKENS, SIGMA_TOKENS] = [120, 300];

export async function openPixArtTokenizer({ tokenizer }: Components, longest = SIGMA_TOKENS): Promise<Tokenizer> {
  const clean = (text: string): string => text.toLowerCase().trim();
  return (await import('../../formats/tokenizers/t5.js')).loadT5Tokenizer(tokenizer.origin, longest, { clean });
}

/**
 * As in diffusers' PixArt pipelines without `clean_caption`. Both networks mask the padding, so the encoder is given
 * none. The prompt's own states fill its place in the context, so that calibration sees only real ones.
 */
export async function openPixArtPrompts(
  components: Components,
  denoiser: DenoiserInfo,
  pipeline: PipelineConfig,
): Promise<PromptEncoder> {
  const tokens = pipeline._class_name === 'PixArtAlphaPipeline' ? ALPHA_TOKENS : SIGMA_TOKENS;
  const tokenizer = await openPixArtTokenizer(components, tokens);
  const encoder = loadTextEncoder(components.text_encoder, ['t5']);
  checkContextWidth(components.text_encoder, encoder.width, denoiser);
  return async (prompts, control) => {
    const texts = prompts.map((prompt) => tokenize(tokenizer, prompt, control));
    return (await encodeInSteps(encoder, texts, () => control.pause())).map((state, at) => {
      const values = new Float32Array(tokens * encoder.width);
      for (let start = 0; start < values.length; start += state.length)
        values.set(state.subarray(0, values.length - start), start);
      const mask = new Float32Array(tokens).fill(1, 0, texts[at].length);
      return { context: Tensor.of(values, [1, tokens, encoder.width]), mask: Tensor.of(mask, [1, tokens]) };
    });
  };
}
