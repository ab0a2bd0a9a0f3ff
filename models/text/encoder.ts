// The one shape of every text encoder, and the ways to run it.
import { UserError } from '../../errors.js';
import { rowsOf, type StoredTensor, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { chain } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import { concatenated, sumOf } from '../../tensor/values.js';
import { evaluateIn } from '../evaluate.js';
import { FloatKernel, type Layer, weightsIn } from '../layer.js';
import type { Checkpoint } from '../parameters.js';

/** 2 GiB in float32. Wan's encoder has nine times as many. SDXL's second has more too, until it is quantized. */
const MOST_HELD_WEIGHTS = 2 ** 29;

/** Each text's token ids. With `padding`, so many of the last are hidden from attention. */
export type Texts = readonly (readonly number[] & { readonly padding?: number })[];

/** What a pipeline reads from an encoder, where that is not its last hidden state. */
export interface EncoderUse {
  /** Rising indices into transformers' `hidden_states`, which are given side by side. Later layers are left out. */
  readonly hiddenStates?: readonly number[];
}

/** Texts lie end to end in [tokens, width], and `lengths` tells them apart. Call it in a scope. */
export interface EncoderStep {
  readonly layers: readonly Layer[];
  forward(x: Tensor, lengths: readonly number[], texts: Texts): Tensor;
}

/** How an encoder sums a text up in one vector. */
export interface Pooling {
  /** Present if it has a text projection. */
  readonly projectedWidth?: number;
  /** From one text's last hidden state to [1, width], which belongs to no scope. */
  pool(state: Float32Array, ids: readonly number[], isProjected: boolean): Tensor;
}

export interface TextEncoder {
  readonly width: number;
  /** Those of all its steps, in order. */
  readonly layers: readonly Layer[];
  /** The first step's input. It belongs to no scope. */
  embed(texts: Texts): Tensor;
  readonly steps: readonly EncoderStep[];
  readonly pooling?: Pooling;
}

export const WORD_TABLE = /\b(token_embedding|embed_tokens|shared)\.weight$/;

/** Gives a function that reads only the rows that it is asked for: a published model's table can take gigabytes. */
export function wordTable(checkpoint: Checkpoint, key: string, words: number, width: number): (texts: Texts) => Tensor {
  // A missing table is reported by `finish`, before anything runs.
  const table = checkpoint.take(key, [words, width]) as StoredTensor;
  return (texts) => {
    const ids = texts.flat();
    if (ids.some((id) => id >= words)) {
      throw new UserError(`${checkpoint.origin}: the tokenizer does not fit this encoder of ${words} words`);
    }
    const rows = new Map([...new Set(ids)].map((id) => [id, toFloat32(rowsOf(table, id, 1))]));
    return Tensor.of(concatenated(ids.map((id) => rows.get(id) as Float32Array)), [ids.length, width]);
  };
}

/** The last hidden states of all the texts, end to end in [tokens, width]. Call it in a scope. */
export function encode(encoder: TextEncoder, texts: Texts): Tensor {
  const lengths = texts.map((ids) => ids.length);
  return chain(encoder.embed(texts), encoder.steps, (x, step) => step.forward(x, lengths, texts));
}

/**
 * Each text's last hidden state, checked for NaN, with a pause after every step. An encoder with more than
 * `mostHeldWeights` holds one step's weights at a time, so give it all the texts at once.
 */
export async function encodeInSteps(
  encoder: TextEncoder,
  texts: Texts,
  pause: () => Promise<void>,
  mostHeldWeights = MOST_HELD_WEIGHTS,
): Promise<Float32Array[]> {
  const lengths = texts.map((ids) => ids.length);
  // A quantized weight is held in at most a byte.
  const share = ({ kernel }: Layer): number => (kernel instanceof FloatKernel ? 1 : 1 / 4);
  const isLarge = sumOf(encoder.layers, (layer) => share(layer) * weightsIn([layer])) > mostHeldWeights;
  let x = encoder.embed(texts);
  for (const step of encoder.steps) {
    x = Tensor.of(
      evaluateIn('The text encoder', step.layers, () => step.forward(x, lengths, texts)),
      x.shape,
    );
    if (isLarge) for (const { kernel } of step.layers) kernel.release?.();
    await pause();
  }
  let end = 0;
  return lengths.map((length) => {
    end += length;
    return x.data.slice((end - length) * encoder.width, end * encoder.width);
  });
}
