// Each operator's way back, and how to compute it again.
import { attention } from '../attention.js';
import { activate, activationGradient, binary, copy, mapValues, unary } from '../elementwise.js';
import { lookup } from '../embedding.js';
import { gather, transposedTerms } from '../gather.js';
import { concat, dense, reshape, transposed } from '../layout.js';
import { applyPrologue } from '../prologue.js';
import { roundingGradients, roundValues } from '../quantized/rounding.js';
import { reduce, softmax } from '../reduction.js';
import { convolve, gated, matmul } from '../spatial/convolve.js';
import { resample, type Taps } from '../spatial/resample.js';
import { padded, unpadded } from '../spatial/sliding.js';
import type { Tensor } from '../tensor.js';
import type { Operation, OperationOf } from '../trace.js';
import { attentionBackward } from './attention.js';
import { binaryBackward, mapBackward, maximumGradient, unaryGradient } from './elementwise.js';
import { type Flow, once } from './flow.js';
import { convolveBackward } from './product.js';
import { gateBackward, prologueBackward } from './prologue.js';

interface Rule<Op> {
  compute(operation: Op): Tensor;
  backward(operation: Op, flow: Flow): void;
}

/** The same weighted sums, from the outputs to the inputs. */
function reversed(positions: readonly Taps[], length: number): Taps[] {
  const taps = Array.from({ length }, (): [number, number][] => []);
  for (const [output, sources] of positions.entries()) {
    for (const [position, weight] of sources) taps[position].push([output, weight]);
  }
  return taps;
}

const RULES: { [Op in Operation['op']]?: Rule<OperationOf<Op>> } = {
  // Only a reshape that had to copy is recorded.
  reshape: {
    compute: ({ x }) => copy(x),
    backward: ({ x }, { gradient, give }) => give(x, () => reshape(gradient, x.shape)),
  },
  concat: {
    compute: ({ parts, axis }) => concat(parts, axis),
    backward({ parts, axis }, { gradient, give }) {
      let start = 0;
      for (const part of parts) {
        give(part, () => gradient.narrow(axis, start, part.length(axis)));
        start += part.length(axis);
      }
    },
  },
  activate: {
    compute: ({ activation, x }) => activate(activation, x),
    backward: ({ activation, x }, { gradient, give }) => give(x, () => activationGradient(activation, x, gradient)),
  },
  unary: {
    compute: ({ kind, x }) => unary(kind, x),
    backward: (operation, flow) => flow.give(operation.x, () => unaryGradient(operation, flow)),
  },
  binary: { compute: ({ kind, a, b }) => binary(kind, a, b), backward: binaryBackward },
  map: { compute: ({ inputs, map }) => mapValues(inputs, map), backward: mapBackward },
  reduce: {
    compute: ({ kind, x, axes }) => reduce(kind, x, axes),
    backward: (operation, flow) =>
      flow.give(operation.x, () =>
        operation.kind === 'sum' ? flow.gradient.expand(operation.x.shape) : maximumGradient(operation, flow),
      ),
  },
  softmax: {
    compute: ({ x }) => softmax(x),
    backward: ({ x }, { result, gradient, give }) =>
      give(x, () =>
        binary('mul', result, binary('sub', gradient, reduce('sum', binary('mul', gradient, result), [-1]))),
      ),
  },
  resample: {
    compute: ({ x, axis, positions }) => resample(x, axis, positions),
    backward: ({ x, axis, positions }, { gradient, give }) =>
      give(x, () => resample(gradient, axis, reversed(positions, x.length(axis)))),
  },
  lookup: {
    compute: ({ table, ids }) => lookup(table, ids),
    backward({ table, ids }, { gradient, give }) {
      const positions = Array.from(dense(ids).data.subarray(0, ids.size), (id): Taps => [[id, 1]]);
      give(table, () => resample(reshape(gradient, [ids.size, -1]), 0, reversed(positions, table.length(0))));
    },
  },
  gather: {
    compute: ({ x, terms }) => gather(x, terms),
    backward: ({ x, terms }, { gradient, give }) =>
      give(x, () => gather(gradient, transposedTerms(terms, x.length(-1)))),
  },
  pad: {
    compute: ({ x, before, after, fill, spacing }) => padded(x, before, after, fill, spacing),
    backward: ({ x, before, spacing }, { gradient, give }) =>
      give(x, () => unpadded(gradient, x.shape, before, spacing)),
  },
  stage: { compute: ({ x, prologue, padding }) => applyPrologue(x, prologue, padding), backward: prologueBackward },
  convolve: {
    compute: ({ x, weight, window, after }) => convolve(x, weight, window, after),
    backward: convolveBackward,
  },
  gate: { compute: ({ x, gate, residual }) => gated(x, gate, residual), backward: gateBackward },
  matmul: {
    compute: ({ a, b }) => matmul(a, b),
    backward({ a, b }, { gradient, give }) {
      give(a, () => matmul(gradient, transposed(b)));
      give(b, () => matmul(transposed(a), gradient));
    },
  },
  attention: { compute: ({ q, k, v, settings }) => attention(q, k, v, settings), backward: attentionBackward },
  custom: {
    compute: ({ inputs, compute }) => compute(inputs),
    backward: ({ inputs, backward }, flow) => backward(inputs, flow),
  },
  round: {
    compute: ({ x, grids }) => roundValues(x, grids),
    backward({ x, grids }, { gradient, give }) {
      const all = once(() => roundingGradients(x, grids, gradient));
      give(x, () => all().x);
      give(grids.steps, () => all().steps as Tensor);
      give(grids.zeros, () => all().zeros as Tensor);
    },
  },
};

/** An operator without a rule is an error, where skipping it would silently cut the gradient. */
export function ruleFor(operation: Operation): Rule<Operation> {
  const rule = RULES[operation.op];
  if (rule) return rule as Rule<Operation>;
  throw new Error(`${operation.op === 'layer' ? `layer ${operation.name}` : operation.op} has no gradient`);
}
