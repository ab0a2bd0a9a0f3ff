// Steps that keep their input's memory order, so that an image stays channels-last from one layer to the next.
import {
  type Activation,
  activate,
  type BinaryOp,
  binary,
  broadcastShape,
  mapValues,
  type ScalarFunction,
  type UnaryOp,
  unary,
} from '../../tensor/elementwise.js';
import { concat, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { reduce } from '../../tensor/reduction.js';
import { resample, type Taps } from '../../tensor/spatial/resample.js';
import { type Shape, sameShape, sizeOf, Tensor } from '../../tensor/tensor.js';
import { compute, inverseOrder, type Plain, scalar, type Value } from './value.js';

/** A smooth function of `root` alone, as its values at the PROBES. */
interface Curve {
  readonly root: Value;
  readonly samples: Float32Array;
}

const PROBES = Float32Array.of(-40, -6, -2.7, -1.5, -0.6, -0.1, 0, 0.2, 0.9, 1.8, 2.7, 5, 40);
// The two GELUs differ by 5e-4.
const SAME_CURVE = 1e-5;
const SMOOTH: readonly Activation[] = ['silu', 'gelu', 'geluTanh', 'quickGelu'];
const NEUTRAL: Partial<Record<BinaryOp, number>> = { add: 0, sub: 0, mul: 1, div: 1 };
const curves = new WeakMap<Value, Curve>();

function elementwise(inputs: readonly Value[], run: Plain['run'], labels?: Pick<Plain, 'op' | 'activation'>): Value {
  const shape = inputs.map((input) => input.shape).reduce(broadcastShape);
  // A broadcast constant may stand for a matrix of attention scores, which must not be written out.
  const numbers = inputs.flatMap((input) => input.scalar ?? []);
  if (numbers.length === inputs.length) return compute([], numbers.map(scalar), run).expand(shape);
  // The newest full-size input leads: it is the one whose step may absorb this one.
  const rank = (input: Value): number => (input.isConstant ? -1 : input.cell.order);
  const [leader] = inputs.toSorted((a, b) => b.size - a.size || rank(b) - rank(a));
  const order = leader.expand(shape).memoryOrder;
  const aligned = inputs.map((input) => input.expand(shape).permute(order));
  return compute(aligned[0].shape, aligned, run, labels).permute(inverseOrder(order));
}

export function activated(activation: Activation, x: Value): Value {
  return elementwise([x], ([input]) => activate(activation, input), { activation });
}

/** Exporters spell SiLU and GELU in many ways, so they are recognised by their values and not by their operators. */
function recogniseActivation(result: Value, inputs: readonly Value[], run: Plain['run']): Value {
  const varying = inputs.filter((input) => input.scalar === undefined);
  const roots = new Set(varying.map((input) => curves.get(input)?.root ?? input));
  const [root] = roots;
  if (result.isConstant || roots.size !== 1 || !sameShape(root.shape, result.shape)) return result;
  const samplesOf = (input: Value): Tensor =>
    Tensor.of(varying.includes(input) ? (curves.get(input)?.samples ?? PROBES) : PROBES.map(() => input.scalar ?? 0));
  const samples = scope(() => toArray(run(inputs.map(samplesOf))));
  const match = SMOOTH.find((activation) =>
    scope(() => toArray(activate(activation, Tensor.of(PROBES)))).every(
      (expected, index) => Math.abs(samples[index] - expected) <= SAME_CURVE * Math.abs(PROBES[index]),
    ),
  );
  if (match) return activated(match, root);
  curves.set(result, { root, samples });
  return result;
}

export function apply(op: UnaryOp, x: Value): Value {
  const run = ([input]: Tensor[]): Tensor => unary(op, input);
  return recogniseActivation(elementwise([x], run).from(op, [x]), [x], run);
}

export function combine(op: BinaryOp, a: Value, other: Value | number): Value {
  const b = typeof other === 'number' ? scalar(other) : other;
  if (op in NEUTRAL && b.scalar === NEUTRAL[op] && sameShape(broadcastShape(a.shape, b.shape), a.shape)) return a;
  const run = ([left, right]: Tensor[]): Tensor => binary(op, left, right);
  const result = elementwise([a, b], run, { op }).from(op, [a, b]);
  // A clamp may lie beyond the probes.
  return op === 'min' || op === 'max' ? result : recogniseActivation(result, [a, b], run);
}

/** For the operators that have no kernel: they mostly see shapes and timesteps. */
export function mapped(inputs: readonly Value[], map: ScalarFunction): Value {
  return elementwise(inputs, (tensors) => mapValues(tensors, map));
}

/** The axes stay, with length 1. */
export function reduced(op: 'sum' | 'max', x: Value, axes: Shape): Value {
  const order = x.memoryOrder;
  const sorted = x.permute(order);
  const places = axes.map((axis) => order.indexOf(x.layout.axis(axis)));
  if (new Set(places).size < places.length) throw new RangeError(`[${axes}] names an axis twice`);
  const shape = sorted.shape.map((length, axis) => (places.includes(axis) ? 1 : length));
  return compute(shape, [sorted], ([input]) => reduce(op, input, places)).permute(inverseOrder(order));
}

export function mean(x: Value, axes: Shape): Value {
  const sorted = axes.map((axis) => x.layout.axis(axis)).sort((a, b) => a - b);
  return combine('div', reduced('sum', x, axes), sizeOf(sorted.map((axis) => x.shape[axis]))).from('mean', [x], sorted);
}

export function joined(all: readonly Value[], axis: number): Value {
  const parts = all.filter((part) => part.size > 0);
  if (parts.length < 2) return parts[0] ?? all[0];
  const order = parts[0].memoryOrder;
  const place = order.indexOf(parts[0].layout.axis(axis));
  const sorted = parts.map((part) => part.permute(order));
  const shape = sorted[0].shape.with(
    place,
    sorted.reduce((sum, part) => sum + part.shape[place], 0),
  );
  if (!sorted.every((part) => sameShape(part.shape.with(place, shape[place]), shape))) {
    throw new RangeError(`cannot join ${parts.map((part) => `[${part.shape}]`).join(', ')} along axis ${axis}`);
  }
  return compute(shape, sorted, (inputs) => concat(inputs, place)).permute(inverseOrder(order));
}

export function resampled(x: Value, axis: number, positions: readonly Taps[]): Value {
  const order = x.memoryOrder;
  const [sorted, place] = [x.permute(order), order.indexOf(x.layout.axis(axis))];
  const run = ([input]: Tensor[]): Tensor => resample(input, place, positions);
  return compute(sorted.shape.with(place, positions.length), [sorted], run).permute(inverseOrder(order));
}

export function picked(x: Value, axis: number, positions: readonly number[]): Value {
  return resampled(
    x,
    axis,
    positions.map((position) => [[position, 1]]),
  );
}

/** A vector as a value that broadcasts along `axis` of `x`. */
export function along(vector: Value, x: Value, axis: number): Value {
  return vector.reshape(x.shape.map(() => 1).with(axis, vector.size));
}

export function range(length: number, item: (index: number) => number = (index) => index): number[] {
  return Array.from({ length }, (_, index) => item(index));
}
