import type { ClipTokenizer } from '../../formats/tokenizers/clip.js';
import type { Conditioning } from '../conditioning.js';
import type { Components, PromptEncoder } from '../family.js';
import type { DenoiserInfo } from '../network.js';
import { clipDepth } from './clip.js';
import { chunksOf, encodeChunks } from './clip-chunks.js';
import { loadTextEncoder } from './load.js';
import { checkContextWidth } from './prompts.js';

/** Bounds the memory of a long list of prompts. */
export const PROMPTS_AT_ONCE = 8;

/** Stable Diffusion 2 reads the last but one of OpenCLIP's 24 layers, and is published without the last. */
const SHORTENED_DEPTH = 23;

export async function openClipTokenizer({ tokenizer }: Components): Promise<ClipTokenizer> {
  return (await import('../../formats/tokenizers/clip.js')).loadTokenizer(tokenizer.origin, tokenizer.learned);
}

export function clipSkips({ text_encoder }: Components): [number, number] {
  const depth = clipDepth(text_encoder);
  return depth === SHORTENED_DEPTH ? [2, depth + 1] : [1, depth];
}

/** As in diffusers' StableDiffusionPipeline: the last hidden state of the padded prompt. */
export async function openClipPrompts(components: Components, denoiser: DenoiserInfo): Promise<PromptEncoder> {
  const tokenizer = await openClipTokenizer(components);
  const encoder = loadTextEncoder(components.text_encoder, ['clip_text_model', 'clip']);
  checkContextWidth(components.text_encoder, encoder.width, denoiser);
  const [last] = clipSkips(components);
  return async (prompts, control, reading = {}) => {
    const encoded: Conditioning[] = [];
    for (let first = 0; first < prompts.length; first += PROMPTS_AT_ONCE) {
      const chunks = prompts
        .slice(first, first + PROMPTS_AT_ONCE)
        .map((prompt) => chunksOf([tokenizer], prompt, reading, control)[0]);
      const found = await encodeChunks(
        encoder,
        chunks,
        { skipped: (reading.clipSkip ?? last) - last, isNormed: true },
        control,
      );
      encoded.push(...found.map(({ states }) => ({ context: states })));
    }
    return encoded;
  };
}
