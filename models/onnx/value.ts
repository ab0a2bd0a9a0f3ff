// Values whose shapes and strides are known before anything runs. A view costs nothing at run time, and a step whose
// inputs are all constant is computed on the spot.
import { type Activation, type BinaryOp, copy } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Norm } from '../../tensor/prologue.js';
import { type Shape, sameShape, sizeOf, Tensor } from '../../tensor/tensor.js';
import type { Layer } from '../layer.js';

/** The operands that a norm or a layer can absorb. All are rows of channels, except the residual. */
export type Operand = 'gain' | 'bias' | 'scale' | 'shift' | 'outputShift' | 'gate' | 'residual';

/** A prologue and, with `layer`, the layer after it and its epilogue. */
export interface Fused {
  readonly kind: 'fused';
  readonly x: Value;
  readonly shape: Shape;
  readonly operands: Partial<Record<Operand, Value>>;
  readonly norm?: Pick<Norm, 'groups' | 'epsilon'>;
  readonly activation?: Activation;
  readonly upsample?: number;
  readonly layer?: Layer;
  readonly outputActivation?: Activation;
}

/** Any other step. The inputs of an element-wise one have the shape and the order of its output's memory. */
export interface Plain {
  readonly kind: 'plain';
  readonly inputs: readonly Value[];
  readonly op?: BinaryOp | 'copy';
  readonly activation?: Activation;
  run(inputs: Tensor[]): Tensor;
}

export type Step = Fused | Plain;

/** The kernels index with 32 bits. A graph can ask for more in a few bytes, so it is refused before any is allocated. */
const MOST_VALUES = 2 ** 31 - 1;

function checkSize(size: number): void {
  if (size > MOST_VALUES) throw new RangeError(`it makes a tensor of ${size} values, and the limit is ${MOST_VALUES}`);
}

let created = 0;

/** Dense memory: a constant's `data`, the result of a `step`, or with neither a graph input. */
export class Cell {
  /** Grows with each cell, so it orders steps after their inputs. */
  readonly order = created++;

  constructor(
    readonly size: number,
    public step?: Step,
    readonly data?: Float32Array,
  ) {
    checkSize(size);
  }
}

/** How the graph spelled a value, for recognising patterns. */
export interface Origin {
  readonly op: string;
  readonly inputs: readonly Value[];
  readonly axes?: Shape;
}

const NO_DATA = new Float32Array(0);

export function inverseOrder(order: Shape): number[] {
  return order.map((_, axis) => order.indexOf(axis));
}

export class Value {
  origin?: Origin;

  private constructor(
    readonly cell: Cell,
    readonly layout: Tensor,
    readonly offset = 0,
  ) {}

  static over(cell: Cell, shape: Shape): Value {
    return new Value(cell, new Tensor(NO_DATA, shape));
  }

  static of(values: ArrayLike<number>, shape: Shape = [values.length]): Value {
    return Value.over(new Cell(values.length, undefined, Tensor.of(values, shape).data), shape);
  }

  get shape(): Shape {
    return this.layout.shape;
  }

  get rank(): number {
    return this.layout.rank;
  }

  get size(): number {
    return this.layout.size;
  }

  get isConstant(): boolean {
    return this.cell.data !== undefined;
  }

  /** The one number that a constant holds everywhere it is broadcast to. */
  get scalar(): number | undefined {
    const single = this.shape.every((length, axis) => length === 1 || this.layout.strides[axis] === 0);
    return single ? this.cell.data?.[this.offset] : undefined;
  }

  /** Whether this is all of its cell, in the cell's order. */
  get isWhole(): boolean {
    return this.size === this.cell.size && this.layout.isDense;
  }

  /** Axes from the widest stride to the narrowest. */
  get memoryOrder(): number[] {
    const { strides, isDense } = this.layout;
    const axes = strides.map((_, axis) => axis);
    const broadcast = strides.some((stride, axis) => stride === 0 && this.shape[axis] > 1);
    return isDense || broadcast ? axes : axes.sort((a, b) => strides[b] - strides[a]);
  }

  bind(data: Float32Array): Tensor {
    return new Tensor(this.offset ? data.subarray(this.offset) : data, this.layout.shape, this.layout.strides);
  }

  floats(): Float32Array {
    if (!this.cell.data) throw new RangeError('a shape, an axis or a setting depends on the values of the input');
    return toArray(this.bind(this.cell.data));
  }

  numbers(): number[] {
    return [...this.floats()];
  }

  from(op: string, inputs: readonly Value[], axes?: Shape): Value {
    const value = new Value(this.cell, this.layout, this.offset);
    // A constant's history would only keep the intermediate results in memory.
    if (!this.isConstant) value.origin = { op, inputs, axes };
    return value;
  }

  permute(order: Shape): Value {
    if (order.length !== this.rank || inverseOrder(order).includes(-1)) {
      throw new RangeError(`[${order}] is no order of the axes of [${this.shape}]`);
    }
    return new Value(this.cell, this.layout.permute(order), this.offset);
  }

  moveAxis(from: number, to: number): Value {
    const [source, target] = [this.layout.axis(from), this.layout.axis(to)];
    return this.permute([...this.shape.keys()].toSpliced(source, 1).toSpliced(target, 0, source));
  }

  expand(shape: Shape): Value {
    return new Value(this.cell, this.layout.expand(shape), this.offset);
  }

  narrow(axis: number, start: number, length: number, step = 1): Value {
    const index = this.layout.axis(axis);
    const { shape, strides } = this.layout.narrow(index, start, length && (length - 1) * step + 1);
    const layout = new Tensor(NO_DATA, shape.with(index, length), strides.with(index, strides[index] * step));
    return new Value(this.cell, layout, this.offset + start * strides[index]);
  }

  view(shape: Shape): Value | undefined {
    const layout = this.layout.view(shape);
    return layout && new Value(this.cell, layout, this.offset);
  }

  /** Starts from before any earlier reshape, so that a copy made for a passing shape is never run. */
  reshape(shape: Shape): Value {
    const source = this.unreshaped;
    if (sameShape(source.shape, shape)) return source;
    const run = ([x]: Tensor[]): Tensor => copy(x);
    return (source.view(shape) ?? compute(shape, [source], run, { op: 'copy' })).from('reshape', [source]);
  }

  get unreshaped(): Value {
    return this.origin?.op === 'reshape' ? this.origin.inputs[0] : this;
  }

  /** Given an `input` that lines up with this value's cell element by element, the same view of that input. */
  through(input: Value): Value | undefined {
    const order = this.memoryOrder;
    const sorted = this.permute(order);
    return sorted.isWhole ? input.view(sorted.shape)?.permute(inverseOrder(order)) : undefined;
  }
}

export function scalar(value: number): Value {
  return Value.of([value], []);
}

export function compute(
  shape: Shape,
  inputs: readonly Value[],
  run: Plain['run'],
  labels: Pick<Plain, 'op' | 'activation'> = {},
): Value {
  if (sizeOf(shape) === 0) return Value.of([], shape);
  checkSize(sizeOf(shape));
  const known = inputs.flatMap((input) => (input.cell.data ? [input.bind(input.cell.data)] : []));
  if (known.length < inputs.length) {
    return Value.over(new Cell(sizeOf(shape), { kind: 'plain', inputs, run, ...labels }), shape);
  }
  return Value.of(
    scope(() => toArray(run(known))),
    shape,
  );
}

export function fused(step: Omit<Fused, 'kind' | 'operands'>): Value {
  return Value.over(new Cell(sizeOf(step.shape), { kind: 'fused', operands: {}, ...step }), step.shape);
}
