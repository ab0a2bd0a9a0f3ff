import { copy, copyInto, emptyLike } from './elementwise.js';
import { withHugePages } from './memory.js';
import { type Shape, sameShape, sizeOf, Tensor } from './tensor.js';
import { listener, record } from './trace.js';

declare module './trace.js' {
  interface Operations {
    concat: { parts: readonly Tensor[]; axis: number };
    pad: { x: Tensor; before: Shape; after: Shape; fill: number; spacing: Shape };
  }
}

/** Equally spaced rows with contiguous elements, as the kernels read a tensor's last axis. */
export interface Rows {
  readonly data: Float32Array;
  readonly stride: number;
}

export function dense(x: Tensor): Tensor {
  if (listener) return record({ op: 'reshape', x }, () => dense(x));
  return x.isDense ? x : copy(x);
}

/** One length may be -1. Copies only where no view can do. */
export function reshape(x: Tensor, shape: Shape): Tensor {
  if (listener) return record({ op: 'reshape', x }, () => reshape(x, shape));
  const resolved = shape.map((length) => (length === -1 ? x.size / -sizeOf(shape) : length));
  return x.view(resolved) ?? new Tensor(dense(x).data, resolved);
}

export function concat(parts: readonly Tensor[], axis: number): Tensor {
  if (listener) return record({ op: 'concat', parts, axis }, () => concat(parts, axis));
  const index = parts[0].axis(axis);
  if (
    !parts.every(({ shape }) => shape.length > index && sameShape(shape.with(index, 0), parts[0].shape.with(index, 0)))
  ) {
    throw new RangeError(`cannot join ${parts.map(({ shape }) => `[${shape}]`).join(', ')} along axis ${axis}`);
  }
  const total = parts.reduce((sum, part) => sum + part.shape[index], 0);
  const out = emptyLike(parts[0], parts[0].shape.with(index, total));
  let start = 0;
  for (const part of parts) {
    copyInto(out.narrow(index, start, part.shape[index]), part);
    start += part.shape[index];
  }
  return out;
}

export function rowsOf(x: Tensor): Rows {
  const width = x.length(-1);
  const matrix = x.isDense ? undefined : x.view([x.size / width, width]);
  if (matrix && (matrix.strides[1] === 1 || width === 1)) return { data: matrix.data, stride: matrix.strides[0] };
  return { data: dense(x).data, stride: width };
}

/** The rows of a [batch, width] tensor; a single row serves every sample. */
export function rowPerSample(x: Tensor | undefined, batch: number, width: number): Rows | undefined {
  if (!x) return undefined;
  if (x.length(-1) !== width || (x.size !== width && x.size !== batch * width)) {
    throw new RangeError(`expected ${batch} rows of ${width}, got [${x.shape}]`);
  }
  return x.size === width ? { data: dense(x).data, stride: 0 } : rowsOf(x);
}

/** The elements in row-major order, in an array of their own that outlives any scope. */
export function toArray(x: Tensor): Float32Array {
  return copyInto(new Tensor(withHugePages(new Float32Array(x.size)), x.shape), x).data;
}

/** A dense copy that outlives any scope. */
export function lasting(x: Tensor): Tensor {
  return new Tensor(toArray(x), x.shape);
}

/** Of a matrix, or of each in a stack. */
export function transposed(x: Tensor): Tensor {
  return x.permute(x.rank === 2 ? [1, 0] : [0, 2, 1]);
}

export function channelsLast(image: Tensor): Tensor {
  return image.permute([0, 2, 3, 1]);
}

export function channelsFirst(image: Tensor): Tensor {
  return image.permute([0, 3, 1, 2]);
}
