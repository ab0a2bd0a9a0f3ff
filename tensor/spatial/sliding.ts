import { binary, copyInto } from '../elementwise.js';
import { release } from '../memory.js';
import { type Shape, Tensor } from '../tensor.js';
import { listener, record } from '../trace.js';
import { outputShape, type Window } from './window.js';

/** The view of a padded tensor that holds the original, which had `shape`. */
export function unpadded({ data, strides }: Tensor, shape: Shape, before: Shape, spacing: Shape): Tensor {
  const start = before.reduce((sum, count, axis) => sum + count * strides[axis], 0);
  return new Tensor(
    data.subarray(start),
    shape,
    strides.map((stride, axis) => stride * spacing[axis]),
  );
}

/** Surrounds each axis with `fill`. With `spacing`, it also goes between the elements. */
export function padded(
  x: Tensor,
  before: Shape,
  after: Shape,
  fill = 0,
  spacing: Shape = x.shape.map(() => 1),
): Tensor {
  if (listener)
    return record({ op: 'pad', x, before, after, fill, spacing }, () => padded(x, before, after, fill, spacing));
  const out = Tensor.empty(
    x.shape.map((length, axis) => before[axis] + (length - 1) * spacing[axis] + 1 + after[axis]),
  );
  out.data.fill(fill);
  copyInto(unpadded(out, x.shape, before, spacing), x);
  return out;
}

/** The sum or the maximum under each position of a window, over a channels-last image: rows first, then columns. */
export function pool(op: 'add' | 'max', image: Tensor, window: Window): Tensor {
  const [top, left, bottom, right] = window.padding;
  const neutral = op === 'add' ? 0 : -Number.MAX_VALUE;
  let x = top + left + bottom + right ? padded(image, [0, top, left, 0], [0, bottom, right, 0], neutral) : image;
  const shape = outputShape(x.shape, window, x.length(-1));
  for (const side of [0, 1]) {
    const [{ data, strides }, axis] = [x, side + 1];
    const [tapShape, tapStrides] = [
      x.shape.with(axis, shape[axis]),
      strides.with(axis, strides[axis] * window.stride[side]),
    ];
    const tap = (index: number): Tensor =>
      new Tensor(data.subarray(index * window.dilation[side] * strides[axis]), tapShape, tapStrides);
    x = tap(0);
    for (let index = 1; index < window.kernel[side]; index++) {
      const previous = x;
      x = binary(op, previous, tap(index));
      if (index > 1) release(previous);
    }
  }
  return x;
}
