// Norms and attention, found by looking back from their last operator. What they replace is dropped only if nothing
// else reads it, so a match is always safe.

import { attention } from '../../tensor/attention.js';
import { sameShape, sizeOf } from '../../tensor/tensor.js';
import { currentAttention } from '../call.js';
import { compute, fused, type Value } from './value.js';

/** Over [batch, channels, ...], without gain or bias. */
export function groupNorm(x: Value, groups: number, epsilon: number): Value {
  if (x.shape[1] % groups !== 0) throw new RangeError(`${groups} groups do not divide the channels of [${x.shape}]`);
  const pixels = x.moveAxis(1, -1);
  return fused({ x: pixels, shape: pixels.shape, norm: { groups, epsilon } }).moveAxis(-1, 1);
}

/** Exporters write a group norm as an instance norm of the image reshaped to [batch, groups, ...]. */
export function instanceNorm(x: Value, epsilon: number): Value {
  const [batch, groups] = x.shape;
  const { shape } = x.unreshaped;
  const image = shape.length > 2 && shape[0] === batch && shape[1] % groups === 0 ? x.unreshaped : x;
  return groupNorm(image, groups, epsilon).reshape(x.shape);
}

/** Over the axes from `axis` on, without gain or bias. */
export function layerNorm(x: Value, axis: number, epsilon: number): Value {
  const first = x.layout.axis(axis);
  if (first === 2 && x.unreshaped.shape[1] > x.shape[1]) return instanceNorm(x, epsilon);
  const rows = x.reshape([...(first ? x.shape.slice(0, first) : [1]), sizeOf(x.shape.slice(first))]);
  return fused({ x: rows, shape: rows.shape, norm: { epsilon } }).reshape(x.shape);
}

function inputsOf(value: Value | undefined, op: string): readonly (Value | undefined)[] {
  return value?.origin?.op === op ? value.origin.inputs : [];
}

/** (x - mean(x)) / sqrt(mean((x - mean(x))²) + epsilon) */
export function matchNorm(centred: Value, deviation: Value): Value | undefined {
  const [x, mean] = inputsOf(centred, 'sub');
  const [variance, epsilon] = inputsOf(inputsOf(deviation, 'sqrt')[0], 'add');
  const [left, right] = inputsOf(inputsOf(variance, 'mean')[0], 'mul');
  if (!x || inputsOf(mean, 'mean')[0] !== x || left !== centred || right !== centred) return undefined;
  const axes = mean?.origin?.axes ?? [];
  if (epsilon?.scalar === undefined || !sameShape(axes, variance?.origin?.axes ?? [])) return undefined;
  if (axes[0] === x.rank - axes.length) return layerNorm(x, axes[0], epsilon.scalar);
  return axes.length === 1 ? layerNorm(x.moveAxis(axes[0], -1), -1, epsilon.scalar).moveAxis(-1, axes[0]) : undefined;
}

function withoutFactor(value: Value): [value: Value, factor: number] {
  const { op, inputs = [] } = value.origin ?? {};
  const [a, b] = op === 'mul' && inputs[0].scalar !== undefined ? inputs.toReversed() : inputs;
  if ((op !== 'mul' && op !== 'div') || b.scalar === undefined || !sameShape(a.shape, value.shape)) return [value, 1];
  const [inner, factor] = withoutFactor(a);
  return [inner, op === 'mul' ? factor * b.scalar : factor / b.scalar];
}

/** [batch, heads, tokens, size] as [batch, tokens, heads * size], which is usually how it already lies in memory. */
function mergeHeads(value: Value): Value {
  const { step } = value.cell;
  const source = (step?.kind === 'plain' && step.op === 'copy' && value.through(step.inputs[0])) || value;
  const [batch, heads, tokens, size] = source.shape;
  return source.permute([0, 2, 1, 3]).reshape([batch, tokens, heads * size]);
}

/** softmax(q kᵀ) v, with constant factors on q, k or the scores. */
export function matchAttention(weights: Value, values: Value): Value | undefined {
  const [softmaxInput] = inputsOf(weights, 'softmax');
  if (!softmaxInput || values.rank < 3 || values.rank > 4) return undefined;
  const [scores, scoreFactor] = withoutFactor(softmaxInput);
  const [left, right] = inputsOf(scores, 'matmul');
  if (!left || right?.rank !== values.rank) return undefined;
  const [[queries, queryFactor], [transposed, keyFactor]] = [withoutFactor(left), withoutFactor(right)];
  const keys = transposed.moveAxis(-1, -2);
  if (!sameShape(keys.shape, values.shape) || !sameShape(queries.shape.with(-2, 0), keys.shape.with(-2, 0))) {
    return undefined;
  }
  const scale = scoreFactor * queryFactor * keyFactor;
  if (!(scale > 0)) return undefined;
  const heads = values.rank === 4 ? values.shape[1] : 1;
  const inputs = [queries, keys, values].map((value) => (value.rank === 4 ? mergeHeads(value) : value));
  const out = compute(inputs[0].shape, inputs, ([q, k, v]) =>
    attention(q, k, v, { heads, scale, ...currentAttention() }),
  );
  if (values.rank === 3) return out;
  return out.reshape([out.shape[0], out.shape[1], heads, values.shape[3]]).permute([0, 2, 1, 3]);
}
