import { createHash } from 'node:crypto';
import { configure } from '../../kernels/runtime.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';

const SIDE = 160;
const values = Float32Array.from({ length: 2 * SIDE * SIDE }, (_, index) => Math.sin(index));

/** A product that is large enough to be shared between threads. */
export function digestOfProduct(seed: number, threads: number): string {
  configure({ threads });
  const matrix = Tensor.of(values.slice(seed, seed + SIDE * SIDE), [SIDE, SIDE]);
  const product = scope(() => toArray(matmul(matmul(matrix, matrix), matrix)));
  return createHash('sha256').update(product).digest('hex');
}
