import { allocate } from './memory.js';
import { listener, record } from './trace.js';

declare module './trace.js' {
  interface Operations {
    reshape: { x: Tensor };
    expand: { x: Tensor };
    permute: { x: Tensor; order: Shape };
    narrow: { x: Tensor; axis: number; start: number };
  }
}

export type Shape = readonly number[];

export function sizeOf(shape: Shape): number {
  let size = 1;
  for (const length of shape) size *= length;
  return size;
}

export function denseStrides(shape: Shape): number[] {
  const strides = shape.slice();
  for (let axis = shape.length - 1, stride = 1; axis >= 0; stride *= shape[axis--]) strides[axis] = stride;
  return strides;
}

export function sameShape(a: Shape, b: Shape): boolean {
  return a.length === b.length && a.every((length, axis) => length === b[axis]);
}

/** A strided view of floats, whose first element is `data[0]`. Its methods make other views and never copy. */
export class Tensor {
  constructor(
    readonly data: Float32Array,
    readonly shape: Shape,
    readonly strides: Shape = denseStrides(shape),
  ) {}

  /** A dense tensor with any contents, borrowed from the current scope. */
  static empty(shape: Shape): Tensor {
    return new Tensor(allocate(Float32Array, sizeOf(shape)), shape);
  }

  static zeros(shape: Shape): Tensor {
    return new Tensor(allocate(Float32Array, sizeOf(shape)).fill(0), shape);
  }

  /** A dense tensor over `values`, which a Float32Array shares. */
  static of(values: Float32Array | ArrayLike<number>, shape: Shape = [values.length]): Tensor {
    if (values.length !== sizeOf(shape)) throw new RangeError(`${values.length} values cannot fill [${shape}]`);
    return new Tensor(values instanceof Float32Array ? values : Float32Array.from(values), shape);
  }

  get rank(): number {
    return this.shape.length;
  }

  get size(): number {
    return sizeOf(this.shape);
  }

  get isDense(): boolean {
    for (let axis = this.rank - 1, stride = 1; axis >= 0; stride *= this.shape[axis--]) {
      if (this.shape[axis] !== 1 && this.strides[axis] !== stride) return false;
    }
    return true;
  }

  /** Counts a negative axis from the end. */
  axis(axis: number): number {
    if (axis < -this.rank || axis >= this.rank) throw new RangeError(`[${this.shape}] has no axis ${axis}`);
    return axis < 0 ? axis + this.rank : axis;
  }

  length(axis: number): number {
    return this.shape[this.axis(axis)];
  }

  permute(order: Shape): Tensor {
    if (listener) return record({ op: 'permute', x: this, order }, () => this.permute(order));
    return new Tensor(
      this.data,
      order.map((axis) => this.shape[axis]),
      order.map((axis) => this.strides[axis]),
    );
  }

  narrow(axis: number, start: number, length: number): Tensor {
    if (listener) return record({ op: 'narrow', x: this, axis, start }, () => this.narrow(axis, start, length));
    const index = this.axis(axis);
    if (start < 0 || length < 0 || start + length > this.shape[index]) {
      throw new RangeError(`${start}..${start + length} is outside axis ${axis} of [${this.shape}]`);
    }
    return new Tensor(this.data.subarray(start * this.strides[index]), this.shape.with(index, length), this.strides);
  }

  /** Equal parts of the last axis. */
  chunk(parts: number): Tensor[] {
    const length = this.length(-1) / parts;
    return Array.from({ length: parts }, (_, part) => this.narrow(-1, part * length, length));
  }

  /** Repeats axes of length 1 and adds leading ones, as NumPy broadcasts. */
  expand(shape: Shape): Tensor {
    if (listener) return record({ op: 'expand', x: this }, () => this.expand(shape));
    const added = shape.length - this.rank;
    if (added < 0 || this.shape.some((length, axis) => length !== 1 && length !== shape[axis + added])) {
      throw new RangeError(`[${this.shape}] does not broadcast to [${shape}]`);
    }
    const strides = shape.map((_, axis) =>
      axis < added || this.shape[axis - added] === 1 ? 0 : this.strides[axis - added],
    );
    return new Tensor(this.data, shape, strides);
  }

  /** The same elements in another shape, or undefined where the strides do not allow that without a copy. */
  view(shape: Shape): Tensor | undefined {
    if (listener) return record({ op: 'reshape', x: this }, () => this.view(shape));
    if (sizeOf(shape) !== this.size) throw new RangeError(`[${this.shape}] cannot take the shape [${shape}]`);
    if (this.isDense || this.size === 0) return new Tensor(this.data, shape);
    const strides = shape.slice();
    // Walks both shapes from the inside out; `left` counts what remains of an evenly spaced run of elements.
    let [source, left, stride] = [this.rank - 1, 1, 1];
    for (let axis = shape.length - 1; axis >= 0; axis--) {
      for (; left % shape[axis] !== 0; left *= this.shape[source--]) {
        if (this.shape[source] === 1) continue;
        if (left === 1) stride = this.strides[source];
        else if (this.strides[source] !== stride * left) return undefined;
      }
      strides[axis] = stride;
      stride *= shape[axis];
      left /= shape[axis];
    }
    return new Tensor(this.data, shape, strides);
  }
}
