import { fileError } from '../../formats/file-errors.js';
import type { ClipTokenizer } from '../../formats/tokenizers/clip.js';
import { concat, lasting } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Conditioning } from '../conditioning.js';
import type { Components, PromptEncoder } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import { chunksOf, encodeChunks } from '../text/clip-chunks.js';
import { openClipTokenizer, PROMPTS_AT_ONCE } from '../text/clip-prompts.js';
import type { TextEncoder } from '../text/encoder.js';
import { loadTextEncoder } from '../text/load.js';

const USUAL_CLIP_SKIP = 2;

export function openSecondTokenizer({ tokenizer_2: tokenizer }: Components): Promise<ClipTokenizer> {
  return openClipTokenizer({ tokenizer });
}

function checkWidths(origin: string, first: TextEncoder, second: TextEncoder, { conditioning }: DenoiserInfo): void {
  const [context, pooled] = [conditioning.context.axes.at(-1), conditioning.pooled.axes[0]];
  if (first.width + second.width !== context) {
    const widths = `${first.width} and ${second.width}`;
    throw fileError(origin, `the text encoders have widths ${widths}, but their denoiser takes ${context} in all`);
  }
  const projected = second.pooling?.projectedWidth;
  if (projected === undefined) throw fileError(origin, 'this text encoder needs a text_projection.weight');
  if (projected !== pooled) {
    throw fileError(origin, `this text encoder projects to width ${projected}, but its denoiser takes ${pooled}`);
  }
}

/** As in diffusers' StableDiffusionXLPipeline: both encoders' last states but one, and the second's pooled output. */
export async function openSdxlPrompts(components: Components, denoiser: DenoiserInfo): Promise<PromptEncoder> {
  const tokenizers = [await openClipTokenizer(components), await openSecondTokenizer(components)];
  const [first, second] = [components.text_encoder, components.text_encoder_2].map((source) =>
    loadTextEncoder(source, ['clip_text_model', 'clip']),
  );
  const { origin } = components.text_encoder_2;
  checkWidths(origin, first, second, denoiser);
  const lengths = tokenizers.map((tokenizer) => tokenizer.encode('').ids.length);
  if (lengths[0] !== lengths[1]) {
    throw fileError(components.tokenizer_2.origin, `it pads to ${lengths[1]} tokens, and the first to ${lengths[0]}`);
  }
  return async (prompts, control, reading = {}) => {
    const skipped = (reading.clipSkip ?? USUAL_CLIP_SKIP) - 1;
    const encoded: Conditioning[] = [];
    for (let start = 0; start < prompts.length; start += PROMPTS_AT_ONCE) {
      const some = prompts.slice(start, start + PROMPTS_AT_ONCE);
      const chunks = some.map((prompt) => chunksOf(tokenizers, prompt, reading, control));
      const [ofFirst, ofSecond] = [0, 1].map((which) => chunks.map((both) => both[which]));
      const narrow = await encodeChunks(first, ofFirst, { skipped }, control);
      const wide = await encodeChunks(second, ofSecond, { skipped, pooled: 'projected' }, control);
      for (const [at, { states, pooled }] of wide.entries()) {
        const context = scope(() => lasting(concat([narrow[at].states, states], -1)));
        encoded.push({ context, pooled: pooled as Tensor });
      }
    }
    return encoded;
  };
}
