import { REDUCTIONS } from '../kernels/binding.js';
import { native } from '../kernels/runtime.js';
import { dense, reshape } from './layout.js';
import { type Shape, sizeOf, Tensor } from './tensor.js';
import { listener, record } from './trace.js';

declare module './trace.js' {
  interface Operations {
    reduce: { x: Tensor; kind: 'sum' | 'max'; axes: Shape };
    softmax: { x: Tensor };
  }
}

/** Sums or takes the maximum over `axes`, which stay with length 1. */
export function reduce(op: 'sum' | 'max', x: Tensor, axes: readonly number[]): Tensor {
  if (listener) return record({ op: 'reduce', x, kind: op, axes }, () => reduce(op, x, axes));
  const reduced = axes.map((axis) => x.axis(axis)).sort((a, b) => x.strides[b] - x.strides[a]);
  const kept = x.shape.map((_, axis) => axis).filter((axis) => !reduced.includes(axis));
  // Axes that lie inside the reduced ones in memory stay inside, which saves a copy for channels-last images.
  const finest = Math.min(...reduced.filter((axis) => x.shape[axis] > 1).map((axis) => x.strides[axis]));
  const inner = kept.filter((axis) => axis > 0 && x.strides[axis] < finest);
  const outer = kept.filter((axis) => !inner.includes(axis));
  const order = [...outer, ...reduced, ...inner];
  const count = (group: number[]): number => sizeOf(group.map((axis) => x.shape[axis]));
  const out = Tensor.empty(order.map((axis) => (reduced.includes(axis) ? 1 : x.shape[axis])));
  const options = { op: REDUCTIONS.indexOf(op), outer: count(outer), length: count(reduced), inner: count(inner) };
  native().reduce(options, dense(x.permute(order)).data, out.data);
  return out.permute(order.map((_, axis) => order.indexOf(axis)));
}

/** The sum of all elements, as a tensor with no axes. */
export function total(x: Tensor): Tensor {
  return reshape(reduce('sum', reshape(x, [-1]), [0]), []);
}

/** Along the last axis. */
export function softmax(x: Tensor): Tensor {
  if (listener) return record({ op: 'softmax', x }, () => softmax(x));
  const out = Tensor.empty(x.shape);
  const length = x.length(-1);
  native().reduce(
    { op: REDUCTIONS.indexOf('softmax'), outer: x.size / length, length, inner: 1 },
    dense(x).data,
    out.data,
  );
  return out;
}
