// A prompt as CLIP reads it: one window of tokens, or with weights, as many windows as it takes, side by side.
import type { ClipTokenizer } from '../../formats/tokenizers/clip.js';
import { Tensor } from '../../tensor/tensor.js';
import { concatenated } from '../../tensor/values.js';
import type { EncodingControl, PromptReading } from '../family.js';
import { type ClipRequest, type ClipStates, encodeWithClip } from './clip-states.js';
import type { TextEncoder } from './encoder.js';
import { parseWeights } from './prompt-weights.js';
import { tokenize } from './prompts.js';

/** Guidance repeats two prompts to a common length, whose cost grows with the square of this. */
const MOST_CHUNKS = 8;

interface Token {
  readonly id: number;
  readonly weight: number;
}

export interface Chunk {
  readonly ids: number[];
  /** One for each id. Absent if all are 1. */
  readonly weights?: number[];
}

function tokensByChunk(tokenizer: ClipTokenizer, prompt: string): Token[][] {
  const { room } = tokenizer;
  return parseWeights(prompt).flatMap((runs) => {
    const tokens = runs.flatMap(({ text, weight }) => tokenizer.idsOf(text).map((id) => ({ id, weight })));
    return Array.from({ length: Math.ceil(tokens.length / Math.max(1, room)) }, (_, at) =>
      tokens.slice(at * room, (at + 1) * room),
    );
  });
}

function framed(tokenizer: ClipTokenizer, tokens: readonly Token[] = []): Chunk {
  const { ids, offset } = tokenizer.frame(tokens.map(({ id }) => id));
  if (tokens.every(({ weight }) => weight === 1)) return { ids };
  return { ids, weights: ids.map((_, at) => tokens[at - offset]?.weight ?? 1) };
}

/** A prompt's chunks for each of the tokenizers, which all get the same number. */
export function chunksOf(
  tokenizers: readonly ClipTokenizer[],
  prompt: string,
  { weightedPrompts }: PromptReading,
  control: EncodingControl,
): Chunk[][] {
  if (!weightedPrompts)
    return tokenizers.map((each) => [{ ids: tokenize(each, prompt, control, '; --weighted-prompts reads more') }]);
  const all = tokenizers.map((tokenizer) => tokensByChunk(tokenizer, prompt));
  const count = Math.max(1, ...all.map(({ length }) => length));
  if (count > MOST_CHUNKS) {
    const most = `${MOST_CHUNKS} parts of ${tokenizers[0].room} tokens`;
    control.warn(`The prompt "${prompt.slice(0, 40)}…" is too long; only its first ${most} count`);
  }
  return tokenizers.map((tokenizer, which) =>
    Array.from({ length: Math.min(count, MOST_CHUNKS) }, (_, at) => framed(tokenizer, all[which][at])),
  );
}

/** As in the web UI, normed states keep their mean. That of the others is too near 0 to divide by. */
function weighted({ data, shape }: Tensor, { weights }: Chunk, keepsMean: boolean): Float32Array {
  if (!weights) return data;
  const sum = (values: Float32Array): number => values.reduce((total, value) => total + value, 0);
  const scaled = data.map((value, at) => value * weights[Math.floor(at / shape[2])]);
  const factor = keepsMean ? sum(data) / sum(scaled) : 1;
  return scaled.map((value) => value * factor);
}

/** Each prompt's states, of all its chunks in turn. Its pooled output is that of the first. */
export async function encodeChunks(
  encoder: TextEncoder,
  prompts: readonly (readonly Chunk[])[],
  request: ClipRequest,
  control: EncodingControl,
): Promise<ClipStates[]> {
  const texts = prompts.flat().map(({ ids }) => ids);
  const found = await encodeWithClip(encoder, texts, request, () => control.pause());
  return prompts.map((chunks) => {
    const own = found.splice(0, chunks.length);
    const values = concatenated(own.map(({ states }, at) => weighted(states, chunks[at], !!request.isNormed)));
    return { ...own[0], states: Tensor.of(values, [1, values.length / encoder.width, encoder.width]) };
  });
}
