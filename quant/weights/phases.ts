// A real matrix as the complex map y = U·x + W·conj(x), where U and W are sums of stages whose entries are ±1 or ±i. A
// stage takes one bit for each real weight, and has one float32 scale for each axis of each of its matrices.
import { z } from 'zod';
import { storedFloats } from '../../formats/weights/stored-tensor.js';
import { binary } from '../../tensor/elementwise.js';
import { concat, reshape, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import { padded } from '../../tensor/spatial/sliding.js';
import { sizeOf, Tensor } from '../../tensor/tensor.js';
import { readCodes, storedCodes } from './bit-stream.js';
import { encodedWeights, type LayerWeights, type WeightFormat } from './format.js';

const settings = z.strictObject({
  /** A fused layer's rows are this many matrices, each of which is paired and scaled by itself. */
  fused: z.int().min(1),
});

export interface Phases {
  /** [stages][U, W][fused][entries]: k, for the entry iᵏ. */
  readonly codes: Uint8Array;
  /** [stages][U, W][fused][real, imaginary] */
  readonly scales: Float32Array;
}

/** [real, imaginary][U, W][fused][rows][taps][channels], with half of the real rows and channels, rounded up. */
function complexShape({ rows, taps, channels }: Grid, fused: number): number[] {
  return [2, 2, fused, Math.ceil(rows / fused / 2), taps, Math.ceil(channels / 2)];
}

/** The first half of the channels are real parts and the second imaginary ones, on both sides and at each tap. */
export function split(weights: Tensor, grid: Grid, fused: number): Tensor {
  const shape = complexShape(grid, fused);
  const [rows, taps, channels] = shape.slice(3);
  const real = reshape(weights, [fused, -1, taps, grid.channels]);
  const even = padded(real, [0, 0, 0, 0], [0, real.length(1) % 2, 0, grid.channels % 2]);
  const block = (row: number, column: number): Tensor =>
    binary('mul', even.narrow(1, row * rows, rows).narrow(3, column * channels, channels), 0.5);
  const [a, b, c, d] = [block(0, 0), block(0, 1), block(1, 0), block(1, 1)];
  return reshape(
    concat([binary('add', a, d), binary('sub', a, d), binary('sub', c, b), binary('add', c, b)], 0),
    shape,
  );
}

/** The inverse of `split`, as [rows, taps * channels]. */
export function merge(complex: Tensor, grid: Grid): Tensor {
  const fused = complex.length(2);
  const stacked = reshape(complex, [4 * fused, ...complex.shape.slice(3)]);
  const [realU, realW, imaginaryU, imaginaryW] = [0, 1, 2, 3].map((at) => stacked.narrow(0, at * fused, fused));
  const upper = concat([binary('add', realU, realW), binary('sub', imaginaryW, imaginaryU)], 3);
  const lower = concat([binary('add', imaginaryU, imaginaryW), binary('sub', realU, realW)], 3);
  const even = concat([upper, lower], 1);
  return reshape(even.narrow(1, 0, grid.rows / fused).narrow(3, 0, grid.channels), [grid.rows, -1]);
}

/** The sum of the stages, with all real parts first. */
export function phaseValues({ codes, scales }: Phases, stages: number): Float32Array {
  const [count, entries] = [codes.length / stages, (2 * codes.length) / scales.length];
  const values = new Float32Array(2 * count);
  for (let matrix = 0; matrix < scales.length / 2; matrix++) {
    const [from, to] = [matrix * entries, (matrix * entries) % count];
    for (let entry = 0; entry < entries; entry++) {
      const code = codes[from + entry];
      values[(code & 1) * count + to + entry] += (1 - (code & 2)) * scales[2 * matrix + (code & 1)];
    }
  }
  return values;
}

export const phasesFormat: WeightFormat<z.output<typeof settings>> = {
  kind: 'phases',
  settings,
  decode(grid, { fused }, parts) {
    if (!Number.isInteger(grid.bits)) parts.refuse(`cannot have ${grid.bits} stages`);
    if (grid.rows % fused !== 0) parts.refuse(`cannot cut ${grid.rows} rows into ${fused} matrices`);
    const shape = complexShape(grid, fused);
    const codes = readCodes(parts, 'codes', (grid.bits * sizeOf(shape)) / 2, 2);
    const scales = parts.floats('scales', 'F32', [grid.bits, 2, fused, 2]);
    return scope(() => toArray(merge(Tensor.of(phaseValues({ codes, scales }, grid.bits), shape), grid)));
  },
};

export function phaseWeights({ codes, scales }: Phases, grid: Grid, fused: number): LayerWeights {
  const tensors = { codes: storedCodes(codes, 2), scales: storedFloats(scales, [grid.bits, 2, fused, 2]) };
  return encodedWeights(phasesFormat, grid, { fused }, tensors);
}
