import { DTYPE_BITS } from '../../../formats/weights/stored-tensor.js';
import type { BinaryOp, UnaryOp } from '../../../tensor/elementwise.js';
import { roundHalfEven } from '../../../tensor/values.js';
import { activated, along, apply, combine, mapped, picked, range } from '../arithmetic.js';
import { isInteger, type NodeReader, type Operator } from '../node.js';
import { matchNorm } from '../patterns.js';
import { scalar, type Value } from '../value.js';

function unary(op: UnaryOp): Operator {
  return () => (x) => apply(op, x);
}

function variadic(op: BinaryOp): Operator {
  return () =>
    (...inputs) =>
      inputs.reduce((a, b) => combine(op, a, b));
}

function plain(map: (a: number, b: number, c: number) => number | boolean): Operator {
  return () =>
    (...inputs) =>
      mapped(inputs, (a, b, c) => Number(map(a, b, c)));
}

function clip(x: Value, low: Value | number | undefined, high: Value | number | undefined): Value {
  const raised = low === undefined ? x : combine('max', x, low);
  return high === undefined ? raised : combine('min', raised, high);
}

function leaky(x: Value, slope: Value): Value {
  const factor = slope.scalar ?? -1;
  if (factor >= 0 && factor <= 1) return combine('max', x, combine('mul', x, slope));
  return combine('add', activated('relu', x), combine('mul', combine('min', x, 0), slope));
}

function hardSigmoid(x: Value, alpha: number, beta: number): Value {
  return clip(combine('add', combine('mul', x, alpha), beta), 0, 1);
}

/** Spreads a scale or zero point, given for the tensor, an axis or blocks of one, over `x`. */
function spreading(node: NodeReader): (setting: Value, x: Value) => Value {
  const [axis, block] = [node.number('axis', 1), node.number('block_size', 0)];
  node.ignore('output_dtype', 'saturate');
  return (setting, x) => {
    if (setting.size === 1) return setting.reshape([]);
    if (!block) return along(setting, x, axis);
    return picked(
      setting,
      axis,
      range(x.layout.length(axis), (index) => Math.floor(index / block)),
    );
  };
}

const cast: Operator = (node) => {
  node.ignore('to', 'saturate', 'round_mode');
  const to = node.outputType;
  if (!to || to.startsWith('F8')) node.refuse(`casting to ${to ?? 'this type'} is not supported`);
  if (to === 'BOOL') return (x) => mapped([x], (a) => Number(a !== 0));
  return isInteger(to) && !isInteger(node.inputType) ? (x) => mapped([x], Math.trunc) : (x) => x;
};

export const ELEMENTWISE: Record<string, Operator> = {
  Add: variadic('add'),
  Sum: variadic('add'),
  Sub: variadic('sub'),
  Mul: variadic('mul'),
  Min: variadic('min'),
  Max: variadic('max'),
  Div: (node) =>
    isInteger(node.outputType)
      ? (a, b) => mapped([a, b], (x, y) => Math.trunc(x / y))
      : (a, b) => matchNorm(a, b) ?? combine('div', a, b),
  Pow: () => (x, power) => {
    if (power.rank > x.rank || (power.scalar !== 2 && power.scalar !== 3)) return mapped([x, power], Math.pow);
    const square = combine('mul', x, x);
    return power.scalar === 2 ? square : combine('mul', square, x);
  },
  Mod: (node) => plain(node.number('fmod', 0) ? (a, b) => a % b : (a, b) => a - Math.floor(a / b) * b)(node),
  Neg: () => (x) => combine('mul', x, -1),
  Abs: () => (x) => combine('max', x, combine('mul', x, -1)),
  Reciprocal: () => (x) => combine('div', scalar(1), x),
  Sqrt: unary('sqrt'),
  Exp: unary('exp'),
  Erf: unary('erf'),
  Tanh: unary('tanh'),
  Sigmoid: unary('sigmoid'),
  Sin: plain(Math.sin),
  Cos: plain(Math.cos),
  Log: plain(Math.log),
  Floor: plain(Math.floor),
  Ceil: plain(Math.ceil),
  Round: plain(roundHalfEven),
  Softplus: plain((a) => Math.max(a, 0) + Math.log1p(Math.exp(-Math.abs(a)))),
  Equal: plain((a, b) => a === b),
  Less: plain((a, b) => a < b),
  LessOrEqual: plain((a, b) => a <= b),
  Greater: plain((a, b) => a > b),
  GreaterOrEqual: plain((a, b) => a >= b),
  IsNaN: plain(Number.isNaN),
  Not: plain((a) => !a),
  And: plain((a, b) => a && b),
  Or: plain((a, b) => a || b),
  Where: plain((condition, a, b) => (condition ? a : b)),
  Relu: () => (x) => activated('relu', x),
  Gelu: (node) => {
    const activation = node.choice('approximate', ['none', 'tanh']) === 'tanh' ? 'geluTanh' : 'gelu';
    return (x) => activated(activation, x);
  },
  Swish: (node) => {
    const alpha = node.number('alpha', 1);
    return (x) => combine('mul', x, apply('sigmoid', combine('mul', x, alpha)));
  },
  LeakyRelu: (node) => {
    const slope = scalar(node.number('alpha', 0.01));
    return (x) => leaky(x, slope);
  },
  PRelu: () => leaky,
  HardSigmoid: (node) => {
    const [alpha, beta] = [node.number('alpha', 0.2), node.number('beta', 0.5)];
    return (x) => hardSigmoid(x, alpha, beta);
  },
  HardSwish: () => (x) => combine('mul', x, hardSigmoid(x, 1 / 6, 0.5)),
  Clip: (node) => {
    if (node.opset >= 11) return clip;
    const [low, high] = [node.number('min', -Infinity), node.number('max', Infinity)];
    return (x) => clip(x, low, high);
  },
  Identity: () => (x) => x,
  Dropout: (node) => {
    node.ignore('ratio', 'seed');
    return (x, _ratio, training) => (training?.scalar ? node.refuse('training mode is not supported') : x);
  },
  Cast: cast,
  CastLike: cast,
  DequantizeLinear: (node) => {
    const spread = spreading(node);
    return (x, scale, zero) => combine('mul', zero ? combine('sub', x, spread(zero, x)) : x, spread(scale, x));
  },
  QuantizeLinear: (node) => {
    const [spread, type] = [spreading(node), node.outputType];
    if (!type || !isInteger(type)) return node.refuse(`quantizing to ${type} is not supported`);
    const lowest = type.startsWith('I') ? -(2 ** (DTYPE_BITS[type] - 1)) : 0;
    return (x, scale, zero) => {
      const steps = mapped([combine('div', x, spread(scale, x))], roundHalfEven);
      return clip(zero ? combine('add', steps, spread(zero, x)) : steps, lowest, lowest + 2 ** DTYPE_BITS[type] - 1);
    };
  },
};
