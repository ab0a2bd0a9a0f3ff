import { ACTIVATIONS, MAP_OPS, MAX_RANK } from '../kernels/binding.js';
import { native } from '../kernels/runtime.js';
import { type Shape, Tensor } from './tensor.js';
import { listener, record } from './trace.js';

declare module './trace.js' {
  interface Operations {
    activate: { x: Tensor; activation: Activation };
    unary: { x: Tensor; kind: UnaryOp };
    binary: { a: Tensor; b: Tensor; kind: BinaryOp };
    map: { inputs: readonly Tensor[]; map: ScalarFunction };
  }
}

export type Activation = (typeof ACTIVATIONS)[number];
export type UnaryOp = 'sigmoid' | 'tanh' | 'erf' | 'exp' | 'sqrt' | 'round';
export type BinaryOp = 'add' | 'sub' | 'mul' | 'div' | 'min' | 'max';
export type ScalarFunction = (a: number, b: number, c: number) => number;

const layout = new Int32Array(4 * MAX_RANK);

/** Axes from the widest stride to the narrowest. */
function memoryOrder({ strides }: Tensor): number[] {
  return strides.map((_, axis) => axis).sort((a, b) => strides[b] - strides[a]);
}

/** Walks `out` in memory order, merging the axes that all three operands step through evenly. */
function run(op: (typeof MAP_OPS)[number], activation: Activation, out: Tensor, a: Tensor, b: Tensor): Tensor {
  if (out.size === 0) return out;
  const operands = [out, a, b];
  layout.fill(0).fill(1, 0, MAX_RANK);
  let slot = MAX_RANK;
  for (const axis of memoryOrder(out).reverse()) {
    if (out.shape[axis] === 1) continue;
    const continues = (operand: Tensor, index: number): boolean =>
      operand.strides[axis] === layout[(index + 1) * MAX_RANK + slot] * layout[slot];
    if (slot === MAX_RANK || !operands.every(continues)) {
      if (slot-- === 0) throw new RangeError(`[${out.shape}] has more than ${MAX_RANK} separate axes`);
      for (let index = 0; index < 3; index++) layout[(index + 1) * MAX_RANK + slot] = operands[index].strides[axis];
    }
    layout[slot] *= out.shape[axis];
  }
  const options = { op: MAP_OPS.indexOf(op), activation: ACTIVATIONS.indexOf(activation) };
  native().map(options, layout, out.data, a.data, b.data);
  return out;
}

/** Has the memory order of `model`, so that a channels-last tensor stays channels-last. */
export function emptyLike(model: Tensor, shape: Shape = model.shape): Tensor {
  if (model.isDense || model.strides.some((stride, axis) => stride === 0 && model.shape[axis] > 1)) {
    return Tensor.empty(shape);
  }
  const order = memoryOrder(model);
  return Tensor.empty(order.map((axis) => shape[axis])).permute(order.map((_, axis) => order.indexOf(axis)));
}

export function broadcastShape(a: Shape, b: Shape): Shape {
  const [long, short] = a.length >= b.length ? [a, b] : [b, a];
  return long.map((length, axis) => (length === 1 ? (short[axis - long.length + short.length] ?? 1) : length));
}

export function copyInto(target: Tensor, source: Tensor): Tensor {
  const from = source.expand(target.shape);
  return run('activate', 'none', target, from, from);
}

export function activate(activation: Activation, x: Tensor): Tensor {
  if (listener) return record({ op: 'activate', x, activation }, () => activate(activation, x));
  return run('activate', activation, emptyLike(x), x, x);
}

/** value * activation(gate), in one pass. A listener sees the two operators, which give the same bits. */
export function gated(activation: Activation, gate: Tensor, value: Tensor): Tensor {
  if (listener) return binary('mul', value, activate(activation, gate));
  return run('gate', activation, emptyLike(value), gate, value);
}

export function unary(op: UnaryOp, x: Tensor): Tensor {
  if (listener) return record({ op: 'unary', x, kind: op }, () => unary(op, x));
  return run(op, 'none', emptyLike(x), x, x);
}

/** A tensor's own dense memory, even where it is dense already. */
export function copy(x: Tensor): Tensor {
  if (listener) return record({ op: 'reshape', x }, () => copy(x));
  return copyInto(Tensor.empty(x.shape), x);
}

/** `out` may be one of the operands. Neither this nor `copyInto` is seen by a listener. */
export function binaryInto(out: Tensor, op: BinaryOp | 'less', a: Tensor, b: Tensor): Tensor {
  return run(op, 'none', out, a.expand(out.shape), b.expand(out.shape));
}

/** `gated`, likewise. */
export function gatedInto(out: Tensor, activation: Activation, gate: Tensor, value: Tensor): Tensor {
  return run('gate', activation, out, gate, value);
}

/** The activation's derivative at `x`, times `gradient`. */
export function activationGradient(activation: Activation, x: Tensor, gradient: Tensor): Tensor {
  return run('slope', activation, emptyLike(x), x, gradient);
}

/** Any function of up to three tensors of one shape, in JavaScript: for what is too rare to have a kernel. */
export function mapValues(inputs: readonly Tensor[], map: ScalarFunction): Tensor {
  if (listener) return record({ op: 'map', inputs, map }, () => mapValues(inputs, map));
  const [a, b = a, c = a] = inputs.map((input) => (input.isDense ? input : copy(input)).data);
  const out = Tensor.empty(inputs[0].shape);
  for (let index = 0; index < out.data.length; index++) out.data[index] = map(a[index], b[index], c[index]);
  return out;
}

/** Broadcasts as NumPy does. */
export function binary(op: BinaryOp, a: Tensor, b: Tensor | number): Tensor {
  const other = typeof b === 'number' ? Tensor.of([b], []) : b;
  if (listener) return record({ op: 'binary', a, b: other, kind: op }, () => binary(op, a, other));
  const shape = broadcastShape(a.shape, other.shape);
  const [left, right] = [a.expand(shape), other.expand(shape)];
  return run(op, 'none', emptyLike(other.size > a.size ? right : left), left, right);
}
