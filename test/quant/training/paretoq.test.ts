// The checks of ParetoQ.

import test from 'ava';
import { paretoRule } from '../../../quant/methods/paretoq.js';
import { METHODS } from '../../../quant/methods/registry.js';
import { ClippedLevels } from '../../../quant/training/trainable/clipped-levels.js';
import { dequantize } from '../../../tensor/quantized/integer-matrix.js';
import { matmul } from '../../../tensor/spatial/convolve.js';
import { randomTensor } from '../../numbers.js';
import { callAt, definitionOf, quantizeOne } from '../one-layer.js';
import { clipped, floats, gridFor, HALF, RATES, rounded, rowOf } from './low-bit-support.js';
import { near } from './support.js';

function pareto(weights, bits, alpha, top = 1) {
  const grid = gridFor(1, weights.length, bits);
  return clipped(new ClippedLevels(grid, paretoRule(grid)), weights, alpha, 1 / Math.sqrt(weights.length * top));
}

const SIX = [-1, -0.6, -0.2, 0.1, 0.4, 0.9];

test('paretoq has equal bins at 2 bits, with their gradients', (t) => {
  const { values, mask, byAlpha } = pareto(SIX, 2, 1);
  near(t, values, [-0.75, -0.75, -0.25, 0.25, 0.25, 0.75]);
  near(t, rounded('paretoq', rowOf(SIX), 2).values, values);
  near(t, byAlpha, [-0.75, -0.15, -0.05, 0.15, -0.15, -0.15]);
  near(t, mask, [0, 1, 1, 1, 1, 1]);
});

test('paretoq starts ternary weights from the peak, and signs from the mean', (t) => {
  const times = (unit, numbers) => numbers.map((number) => unit * number);
  const signs = [-1, -1, -1, 1, 1, 1];
  near(t, rounded('paretoq', rowOf(SIX), 1.58).values, times(2 / 3, [-1, -1, 0, 0, 1, 1]), HALF);
  near(t, rounded('paretoq', rowOf(SIX), 1).values, times(8 / 15, signs), HALF);
  near(t, pareto(SIX, 1, 8 / 15).byAlpha, signs);
});

test('paretoq is LSQ at 3 bits', (t) => {
  const { values, byAlpha } = pareto([-1.3, -0.4, 0.1, 0.7, 0.9], 3, 0.25, 3);
  near(t, values, [-1, -0.5, 0, 0.75, 0.75]);
  near(t, byAlpha, [-4, -0.4, -0.4, 0.2, 3]);
});

test('k equal bins give k values, each within 1/k of what it stands for', (t) => {
  const sweep = Float32Array.from({ length: 257 }, (_, at) => at / 64 - 2);
  for (const bits of [1.58, 2]) {
    const [grid, count] = [gridFor(1, sweep.length, bits), Math.round(2 ** bits)];
    const values = dequantize(new ClippedLevels(grid, paretoRule(grid)).encode(sweep, floats([1])));
    t.is(new Set(values).size, count);
    t.true(sweep.every((u, at) => Math.abs(u) > 1 || Math.abs(values[at] - u) <= 1 / count + HALF));
  }
});

test("paretoq-gptq is closer than paretoq's own start, and training starts from its codes", async (t) => {
  const definition = definitionOf(48, 16);
  const calls = [callAt(matmul(randomTensor([256, 12], 1), randomTensor([12, 48], 2)))];
  const [own, fed] = [
    await quantizeOne(definition, calls, [], { weightBits: 2, activationBits: 8, rounding: 'paretoq' }),
    await quantizeOne(definition, calls, [], { weightBits: 2, activationBits: 8, rounding: 'paretoq-gptq' }),
  ];
  t.true(fed.errorOn(calls) < own.errorOn(calls) / 4);
  t.deepEqual(
    METHODS.get('paretoq-gptq').form(definition, fed.parts, RATES).finish().stream,
    fed.parts.integers.stream,
  );
});
