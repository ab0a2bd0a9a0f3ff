import { dense } from '../layout.js';
import { sizeOf, Tensor } from '../tensor.js';
import { listener, record } from '../trace.js';
import { matmul } from './convolve.js';

declare module '../trace.js' {
  interface Operations {
    resample: { x: Tensor; axis: number; positions: readonly Taps[] };
  }
}

/** The input positions that make one output position, each with its weight. */
export type Taps = readonly (readonly [position: number, weight: number])[];

/** Within these sizes a dense product on the kernels beats a sparse one in JavaScript, although it is mostly zeros. */
const PRODUCT = { longestAxis: 128, shortestRun: 1024 };

/** Here and in `byTaps`, the tensor is [outer, axis, inner]. */
function byProduct(x: Tensor, positions: readonly Taps[]): Tensor {
  const [outer, length] = x.shape;
  const weights = Tensor.zeros([positions.length, length]);
  for (const [row, taps] of positions.entries()) {
    for (const [position, weight] of taps) weights.data[row * length + position] += weight;
  }
  return matmul(weights.expand([outer, positions.length, length]), x);
}

function byTaps({ data: source, shape: [outer, length, inner] }: Tensor, positions: readonly Taps[]): Tensor {
  const out = Tensor.zeros([outer, positions.length, inner]);
  const target = out.data;
  for (let block = 0; block < outer; block++) {
    for (let row = 0; row < positions.length; row++) {
      const to = (block * positions.length + row) * inner;
      for (const [position, weight] of positions[row]) {
        const from = (block * length + position) * inner;
        for (let at = 0; at < inner; at++) target[to + at] += weight * source[from + at];
      }
    }
  }
  return out;
}

/** Rebuilds one axis from weighted sums of its positions, which covers resizing, gathering and mirroring. */
export function resample(x: Tensor, axis: number, positions: readonly Taps[]): Tensor {
  if (listener) return record({ op: 'resample', x, axis, positions }, () => resample(x, axis, positions));
  const index = x.axis(axis);
  const [length, outer, inner] = [x.shape[index], sizeOf(x.shape.slice(0, index)), sizeOf(x.shape.slice(index + 1))];
  for (const [position] of positions.flat()) {
    if (!(position >= 0 && position < length)) throw new RangeError(`no index ${position} in an axis of ${length}`);
  }
  // What is only gathered may be a mask, whose infinities a product's zeros would turn into NaN.
  const blends = positions.some((taps) => taps.length > 1);
  const method = blends && length <= PRODUCT.longestAxis && inner >= PRODUCT.shortestRun ? byProduct : byTaps;
  const { data } = method(new Tensor(dense(x).data, [outer, length, inner]), positions);
  return new Tensor(data, x.shape.with(index, positions.length));
}
