// A signed logarithmic grid: value = shift ± scale * 2^-k.
import { z } from 'zod';
import { native } from '../../kernels/runtime.js';
import { dense, reshape, toArray } from '../../tensor/layout.js';
import { integerProduct } from '../../tensor/product.js';
import { applyPrologue, type Codes, quantizeActivations } from '../../tensor/prologue.js';
import { packIntegers } from '../../tensor/quantized/integer-matrix.js';
import { reduce } from '../../tensor/reduction.js';
import { applyEpilogue } from '../../tensor/spatial/convolve.js';
import { POINTWISE } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { type ActivationQuantizer, type ActivationSite, straightThrough } from './quantizer.js';

export const log2Schema = z.strictObject({ kind: z.literal('log2'), scale: z.number().positive(), shift: z.number() });

export interface Log2Grid {
  readonly scale: number;
  readonly shift: number;
}

/** As in kernels/native/log2_planes.h. */
const PLANE_EXPONENTS = 7;
const LARGEST_POWER = 2 ** (PLANE_EXPONENTS - 1);
/** Later planes lie below 2^-56 of the scale, which no float32 sum can show. */
const MOST_PLANES = 8;

const float = new Float32Array(1);
const floatBits = new Int32Array(float.buffer);

/** k, read from the exponent of a float because a logarithm is several times slower. */
export function exponentOf(value: number, { scale, shift }: Log2Grid, bits: number): number {
  float[0] = (Math.abs(value - shift) / scale) * Math.SQRT2;
  return Math.min(2 ** (bits - 1) - 1, Math.max(0, 127 - (floatBits[0] >> 23)));
}

export function decodeLog2(value: number, grid: Log2Grid, bits: number): number {
  return grid.shift + (value < grid.shift ? -grid.scale : grid.scale) * 2 ** -exponentOf(value, grid, bits);
}

/** The planes, one above the other, and then a plane of ones for the shift. */
function encodePlanes(x: Tensor, grid: Log2Grid, bits: number): Codes {
  const rows = x.size / x.length(-1);
  const room = Tensor.empty([(MOST_PLANES + 1) * rows, x.length(-1)]);
  const options = { count: x.size, planes: MOST_PLANES, largestExponent: 2 ** (bits - 1) - 1, ...grid };
  const planes = native().log2Planes(options, dense(x).data, room.data);
  const terms = room.narrow(0, 0, (planes + 1) * rows);
  const [steps, zeros] = [1, LARGEST_POWER].map((value) => new Float32Array(terms.length(0)).fill(value));
  const codes = quantizeActivations(terms, {}, POINTWISE, 8, { steps, zeros });
  for (let row = 0; row < terms.length(0); row++) {
    const plane = Math.floor(row / rows);
    codes.scales[row] *= plane < planes ? (grid.scale / LARGEST_POWER) * 2 ** (-PLANE_EXPONENTS * plane) : grid.shift;
  }
  return codes;
}

/** For linear layers with few rows, such as those that read the time embedding. */
export function log2Quantizer({ definition, bits }: ActivationSite, grid: Log2Grid): ActivationQuantizer {
  return {
    settings: { kind: 'log2', scale: grid.scale, shift: grid.shift },
    simulate: (x) =>
      straightThrough(x, () =>
        Tensor.of(
          // The last term keeps a NaN or an infinity in sight, as the integer form does.
          toArray(x).map((value) => decodeLog2(value, grid, bits) + value * 0),
          x.shape,
        ),
      ),
    bind(weights) {
      const packed = packIntegers(weights);
      return (x, before, after) => {
        const input = applyPrologue(x, before);
        const shape = input.shape.with(-1, definition.outputs);
        const products = integerProduct(encodePlanes(input, grid, bits), packed, POINTWISE);
        const sum = reduce('sum', reshape(products, [-1, ...shape]), [0]);
        return applyEpilogue(reshape(sum, shape), after);
      };
    },
  };
}
