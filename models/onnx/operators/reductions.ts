import { broadcastShape } from '../../../tensor/elementwise.js';
import { softmax } from '../../../tensor/reduction.js';
import { matmul } from '../../../tensor/spatial/convolve.js';
import { type Shape, sizeOf } from '../../../tensor/tensor.js';
import { along, apply, combine, mean, range, reduced } from '../arithmetic.js';
import type { Operator } from '../node.js';
import { groupNorm, instanceNorm, layerNorm, matchAttention } from '../patterns.js';
import { compute, Value } from '../value.js';

type Reduction = (x: Value, axes: Shape) => Value;

const maximum: Reduction = (x, axes) => reduced('max', x, axes);

function reduction(reduce: Reduction): Operator {
  return (node) => {
    const [listed, keeps, skips] = [
      node.list('axes'),
      node.number('keepdims', 1),
      node.number('noop_with_empty_axes', 0),
    ];
    return (x, given) => {
      const chosen = (listed ?? given?.numbers() ?? []).map((axis) => x.layout.axis(axis));
      if (chosen.length === 0 && skips) return x;
      const axes = chosen.length > 0 ? chosen : range(x.rank);
      const out = reduce(x, axes);
      return keeps ? out : out.reshape(x.shape.filter((_, axis) => !axes.includes(axis)));
    };
  };
}

function softmaxOfRows(x: Value): Value {
  return compute(x.shape, [x], ([input]) => softmax(input)).from('softmax', [x]);
}

function product(a: Value, b: Value): Value {
  if (a.rank === 1) return product(a.reshape([1, a.size]), b).reshape(b.shape.toSpliced(Math.max(0, b.rank - 2), 1));
  if (b.rank === 1) return product(a, b.reshape([b.size, 1])).reshape(a.shape.slice(0, -1));
  const outer = broadcastShape(a.shape.slice(0, -2), b.shape.slice(0, -2));
  const stacks = [a, b].map((x) =>
    x.expand([...outer, ...x.shape.slice(-2)]).reshape([sizeOf(outer), ...x.shape.slice(-2)]),
  );
  const [rows, columns] = [a.layout.length(-2), b.layout.length(-1)];
  if (a.layout.length(-1) !== b.layout.length(-2)) throw new RangeError(`cannot multiply [${a.shape}] by [${b.shape}]`);
  return compute([...outer, rows, columns], stacks, ([left, right]) => matmul(left, right)).from('matmul', [a, b]);
}

/** Leaves out constant ones and zeros, which exporters write for a norm without parameters. */
function affine(x: Value, gain: Value, bias: Value | undefined): Value {
  const isAll = (value: Value, neutral: number): boolean =>
    value.isConstant && value.floats().every((v) => v === neutral);
  const scaled = isAll(gain, 1) ? x : combine('mul', x, gain);
  return !bias || isAll(bias, 0) ? scaled : combine('add', scaled, bias);
}

export const REDUCTIONS: Record<string, Operator> = {
  ReduceMean: reduction(mean),
  ReduceSum: reduction((x, axes) => reduced('sum', x, axes)),
  ReduceMax: reduction(maximum),
  ReduceMin: reduction((x, axes) => combine('mul', maximum(combine('mul', x, -1), axes), -1)),
  ReduceL2: reduction((x, axes) => apply('sqrt', reduced('sum', combine('mul', x, x), axes))),
  GlobalAveragePool: () => (x) => mean(x, range(x.rank).slice(2)),
  GlobalMaxPool: () => (x) => maximum(x, range(x.rank).slice(2)),
  Softmax: (node) => {
    const given = node.number('axis', node.opset < 13 ? 1 : -1);
    return (x) => {
      const axis = x.layout.axis(given);
      if (axis === x.rank - 1) return softmaxOfRows(x);
      if (node.opset >= 13) return softmaxOfRows(x.moveAxis(axis, -1)).moveAxis(-1, axis);
      return softmaxOfRows(x.reshape([sizeOf(x.shape.slice(0, axis)), sizeOf(x.shape.slice(axis))])).reshape(x.shape);
    };
  },
  MatMul: () => (a, b) => matchAttention(a, b) ?? product(a, b),
  LayerNormalization: (node) => {
    const [axis, epsilon] = [node.number('axis', -1), node.number('epsilon', 1e-5)];
    node.ignore('stash_type');
    return (x, gain, bias) => affine(layerNorm(x, axis, epsilon), gain, bias);
  },
  InstanceNormalization: (node) => {
    const epsilon = node.number('epsilon', 1e-5);
    return (x, gain, bias) => affine(instanceNorm(x, epsilon), along(gain, x, 1), along(bias, x, 1));
  },
  GroupNormalization: (node) => {
    const [groups, epsilon] = [node.number('num_groups'), node.number('epsilon', 1e-5)];
    node.ignore('stash_type');
    return (x, ...parameters) => {
      // Before opset 21 there is one gain and one bias for each group.
      const [gain, bias] = parameters.map((vector) =>
        along(vector.reshape([vector.size, 1]).expand([vector.size, x.shape[1] / vector.size]), x, 1),
      );
      return affine(groupNorm(x, groups, epsilon), gain, bias);
    };
  },
  BatchNormalization: (node) => {
    const epsilon = Value.of([node.number('epsilon', 1e-5)]);
    node.choice('spatial', [1]);
    node.choice('training_mode', [0]);
    node.ignore('momentum');
    return (x, gain, bias, centre, variance) => {
      const factor = combine('div', gain, apply('sqrt', combine('add', variance, epsilon)));
      return affine(x, along(factor, x, 1), along(combine('sub', bias, combine('mul', centre, factor)), x, 1));
    };
  },
};
