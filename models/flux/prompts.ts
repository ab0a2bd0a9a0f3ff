import { fileError } from '../../formats/file-errors.js';
import type { Tokenizer } from '../../formats/tokenizers/clip.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Conditioning } from '../conditioning.js';
import type { Components, PromptEncoder } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import { openClipTokenizer, PROMPTS_AT_ONCE } from '../text/clip-prompts.js';
import { encodeWithClip } from '../text/clip-states.js';
import { encodeInSteps } from '../text/encoder.js';
import { loadTextEncoder } from '../text/load.js';
import { checkContextWidth, tokenize } from '../text/prompts.js';

const TOKENS = 512;

export async function openT5Tokenizer({ tokenizer_2 }: Components): Promise<Tokenizer> {
  const { loadT5Tokenizer } = await import('../../formats/tokenizers/t5.js');
  // JavaScript alone does not count the next-line character as a space.
  return loadT5Tokenizer(tokenizer_2.origin, TOKENS, { clean: (text) => text.replaceAll('\x85', ' '), pads: true });
}

/** As in diffusers' FluxPipeline: CLIP's pooled output, and the states of T5, which attends to its padding too. */
export async function openFluxPrompts(components: Components, denoiser: DenoiserInfo): Promise<PromptEncoder> {
  const clip = loadTextEncoder(components.text_encoder, ['clip_text_model', 'clip']);
  const t5 = loadTextEncoder(components.text_encoder_2, ['t5']);
  const [pooledWidth] = denoiser.conditioning.pooled.axes;
  if (clip.width !== pooledWidth) {
    const problem = `this text encoder has width ${clip.width}, but its denoiser takes ${pooledWidth}`;
    throw fileError(components.text_encoder.origin, problem);
  }
  checkContextWidth(components.text_encoder_2, t5.width, denoiser);
  const [forClip, forT5] = [await openClipTokenizer(components), await openT5Tokenizer(components)];
  return async (prompts, control) => {
    const [encoded, pause] = [[] as Conditioning[], () => control.pause()];
    for (let first = 0; first < prompts.length; first += PROMPTS_AT_ONCE) {
      const some = prompts.slice(first, first + PROMPTS_AT_ONCE);
      // A prompt that is too long for CLIP alone is usual here, and T5 still reads all of it.
      const short = some.map((prompt) => forClip.encode(prompt).ids);
      const summaries = await encodeWithClip(clip, short, { pooled: 'plain' }, pause);
      const long = some.map((prompt) => tokenize(forT5, prompt, control));
      for (const [at, states] of (await encodeInSteps(t5, long, pause)).entries())
        encoded.push({ context: Tensor.of(states, [1, TOKENS, t5.width]), pooled: summaries[at].pooled as Tensor });
    }
    return encoded;
  };
}
