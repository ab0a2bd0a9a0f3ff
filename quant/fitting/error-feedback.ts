// GPTQ's error feedback, in the equivalent form of Chee, Cai, Kuleshov and De Sa (2023), which needs no matrix inverse.

import { UserError } from '../../errors.js';
import type { LayerDefinition } from '../../models/layer.js';
import { binaryInto } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { choleskyInPlace } from '../../tensor/linalg/gram.js';
import { scope } from '../../tensor/memory.js';
import type { Feedback, Grid } from '../../tensor/quantized/integer-matrix.js';
import { Tensor } from '../../tensor/tensor.js';
import type { MomentBlock } from '../calibration/hessian.js';

const DAMPING_RETRIES = 4;
const MIRRORED_ROWS = 16;

function diagonalOf({ data, shape: [size] }: Tensor): Float32Array {
  return Float32Array.from({ length: size }, (_, index) => data[index * (size + 1)]);
}

/** Copies the lower triangle over the upper one, in tiles that stay in cache. */
function mirror({ data, shape: [size] }: Tensor): void {
  for (let top = 0; top < size; top += MIRRORED_ROWS) {
    const bottom = Math.min(size, top + MIRRORED_ROWS);
    for (let j = 0; j < bottom; j++)
      for (let i = Math.max(top, j + 1); i < bottom; i++) data[j * size + i] = data[i * size + j];
  }
}

/** The lower triangle of the damped Hessian, which must be mirrored, with its rows and columns in the given order. */
function reordered({ data, shape: [size] }: Tensor, order: Int32Array, damping: number): Tensor {
  const { data: matrix } = Tensor.zeros([size, size]);
  for (let i = 0; i < size; i++) {
    const [from, to] = [order[i] * size, i * size];
    for (let j = 0; j <= i; j++) matrix[to + j] = data[from + order[j]];
    matrix[i * size + i] += damping;
  }
  return Tensor.of(matrix, [size, size]);
}

/** With H = (I + U) D (I + U)ᵀ for a strictly upper U, column j passes U[j][i] of its error on to column i. */
export function errorFeedback({ columns, gram }: MomentBlock, damping: number, reorder: boolean): Feedback | undefined {
  const diagonal = diagonalOf(gram);
  mirror(gram);
  const order = columns.map((_, index) => index);
  if (reorder) order.sort((a, b) => diagonal[b] - diagonal[a] || a - b);
  const mean = diagonal.reduce((sum, value) => sum + value, 0) / diagonal.length;
  for (let retry = 0, added = mean > 0 ? damping * mean : 1; retry <= DAMPING_RETRIES; retry++) {
    // An upper factor is the lower Cholesky factor of the matrix in reverse order, reversed again.
    const matrix = scope(() => {
      const factor = reordered(gram, order.toReversed(), added);
      if (!choleskyInPlace(factor)) return undefined;
      return toArray(binaryInto(factor, 'div', factor, Tensor.of(diagonalOf(factor))).permute([1, 0])).reverse();
    });
    if (matrix) return { order: order.map((index) => columns[index]), matrix };
    added = Math.max(10 * added, 1e-4 * mean);
  }
  return undefined;
}

/** Each block's in turn, since they are as large as the moments. */
export function* feedbacksOf(
  { name }: LayerDefinition,
  blocks: readonly MomentBlock[],
  damping: number,
  reorder = true,
): Generator<Feedback> {
  for (const block of blocks) {
    const feedback = errorFeedback(block, damping, reorder);
    if (!feedback) throw new UserError(`the inputs of ${name} overflow; exclude that layer or use rtn`);
    yield feedback;
  }
}

/** The energy of the input that each column of the weights meets. */
export function importanceOf({ taps, channels }: Grid, blocks: readonly MomentBlock[]): Float32Array {
  const importance = new Float32Array(taps * channels);
  for (const { columns, gram } of blocks) {
    for (const [index, energy] of diagonalOf(gram).entries()) importance[columns[index]] = energy;
  }
  return importance;
}
