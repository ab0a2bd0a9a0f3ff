// Quantization simulated in floats.
import type { Options } from '../../kernels/binding.js';
import { native } from '../../kernels/runtime.js';
import { dense } from '../layout.js';
import { Tensor } from '../tensor.js';
import { listener, record } from '../trace.js';

declare module '../trace.js' {
  interface Operations {
    round: { x: Tensor; grids: Grids };
  }
}

/** The elements, in order, are cut into rows of `width` and each row into groups, of which the last may be short. */
export interface Grids {
  readonly bits: number;
  readonly width: number;
  /** The whole row by default. */
  readonly groupSize?: number;
  /** One for each group; a zero is a whole code. Without them, each group gets the asymmetric grid that just covers it. */
  readonly steps?: Tensor;
  readonly zeros?: Tensor;
}

function optionsOf(x: Tensor, { bits, width, groupSize = width, steps, zeros }: Grids): Options<'roundValues'> {
  const rows = x.size / width;
  const count = rows * Math.ceil(width / groupSize);
  if ([steps, zeros].some((given) => given && given.size !== count)) {
    throw new RangeError(`[${x.shape}] needs ${count} steps and zeros`);
  }
  return { rows, width, groupSize, largestCode: 2 ** bits - 1 };
}

function dataOf(x: Tensor | undefined): Float32Array | undefined {
  return x && dense(x).data;
}

/** step * (clamp(round(x / step) + zero, 0, 2^bits - 1) - zero) */
export function roundValues(x: Tensor, grids: Grids): Tensor {
  if (listener) return record({ op: 'round', x, grids }, () => roundValues(x, grids));
  const out = Tensor.empty(x.shape);
  native().roundValues(optionsOf(x, grids), dense(x).data, out.data, dataOf(grids.steps), dataOf(grids.zeros));
  return out;
}

/**
 * Straight through the rounding (Bengio, Léonard and Courville, 2013), which gives a step the gradient of LSQ (Esser,
 * McKinstry, Bablani, Appuswamy and Modha, 2020).
 */
export function roundingGradients(
  x: Tensor,
  grids: Grids,
  gradient: Tensor,
): { x: Tensor; steps?: Tensor; zeros?: Tensor } {
  const out = Tensor.empty(x.shape);
  const [steps, zeros] = [grids.steps, grids.zeros].map((given) => given && Tensor.empty(given.shape));
  const given = [dataOf(grids.steps), dataOf(grids.zeros)] as const;
  native().roundValues(
    optionsOf(x, grids),
    dense(x).data,
    out.data,
    ...given,
    dense(gradient).data,
    steps?.data,
    zeros?.data,
  );
  return { x: out, steps, zeros };
}
