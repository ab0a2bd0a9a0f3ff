// The checks of Four Over Six.

import test from 'ava';
import fc from 'fast-check';
import { METHODS } from '../../quant/methods/registry.js';
import { roundToFp4 } from '../../quant/weights/fp4.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { toArray } from '../../tensor/layout.js';
import { roundFp4 } from '../../tensor/quantized/fp4.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { total } from '../../tensor/reduction.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import { between, forAll, onEveryKernel, randomTensor, relativeError, seeds } from '../numbers.js';
import { applied, distance, outputOf, product, reloaded, row, stateOf } from './block-support.js';
import { definitionOf, squaredDistance } from './one-layer.js';
import { near } from './training/support.js';

function onFp4(values, rule, tensorScale = 1) {
  const blockScales = new Float32Array(Math.ceil(values.length / (rule === 'mx' ? 32 : 16)));
  return {
    values: [...roundFp4(row(values), rule, { tensorScale, blockScales }).values.data],
    scales: [...blockScales],
  };
}

test('4/6 takes the better of its two scales, in both worked examples', (t) => {
  const [first, second] = [
    [10, 20, 30, 40],
    [15, 30, 120, 180],
  ];
  t.deepEqual(onFp4(first, 'six'), { values: [9.75, 19.5, 26, 39], scales: [6.5] });
  t.deepEqual(onFp4(second, 'four'), { values: [22, 22, 132, 176], scales: [44] });
  t.is(squaredDistance(onFp4(first, 'six').values, first) / 4, 4.328125);
  t.is(squaredDistance(onFp4(second, 'four').values, second) / 4, 68.25);
  for (const rule of ['squared', 'absolute', 'largest']) {
    t.deepEqual(onFp4(first, rule), { values: first, scales: [10] });
    t.deepEqual(onFp4(second, rule), { values: second, scales: [30] });
  }
});

test('FP4 breaks ties towards even, saturates, and keeps zeros', (t) => {
  t.deepEqual(onFp4([0.25, 0.75, 1.25, 1.75, 2.5, 3.5, -5, 6], 'six').values, [0, 1, 1, 2, 2, 4, -4, 6]);
  t.deepEqual(onFp4([30, 5], 'mx'), { values: [24, 4], scales: [4] });
  t.deepEqual([...roundFp4(row([0, 0]), 'squared').values.data], [0, 0]);
});

test.serial('each block of 4/6 has the lesser error of the two, on every instruction set', (t) => {
  const x = randomTensor([1, 250], 3);
  const [both, six, four] = ['squared', 'six', 'four'].map((rule) => onFp4(x.data, rule, 0.002).values);
  for (let at = 0; at < x.size; at += 16) {
    const error = (values) => squaredDistance(values.slice(at, at + 16), x.data.subarray(at));
    t.is(error(both), Math.min(error(six), error(four)));
  }
  const blockScales = new Float32Array(16);
  onEveryKernel(() => toArray(roundFp4(x, 'squared', { blockScales }).values));
  const largest = x.data.map(Math.abs).indexOf(Math.max(...x.data.map(Math.abs)));
  t.true([256, 384].includes(blockScales[largest >> 4]));
});

test('on normal values 4/6 beats 6, which beats 4 and MXFP4', (t) => {
  const x = randomTensor([1, 320_000], 1);
  const errorOf = (rule) =>
    roundFp4(x, rule).values.data.reduce((sum, value, at) => sum + (value - x.data[at]) ** 2, 0) / x.size;
  near(t, ['squared', 'six', 'four'].map(errorOf), [0.0076, 0.0091, 0.0097], 1e-4);
  t.true(errorOf('mx') > errorOf('four'));
  const [both, four] = ['squared', 'four'].map((rule) => {
    const blockScales = new Float32Array(x.size / 16);
    roundFp4(x, rule, { blockScales });
    return blockScales;
  });
  near(t, both.filter((scale, at) => scale === four[at]).length / both.length, 0.46, 0.015);
});

test('FP4 weights of any shape and size load as they were rounded, to half a step of 8 bits', (t) => {
  const shapes = fc.tuple(between(1, 5), between(1, 70), between(1, 2), fc.constantFrom('squared', 'six', 'mx'), seeds);
  forAll(
    shapes,
    ([outputs, inputs, side, rule, seed]) => {
      const weight = randomTensor([outputs * side * side * inputs], seed).data.map(
        (value, at) => value * 10 ** ((seed % 9) - 6 - ((at >> 4) % 6)),
      );
      const definition = definitionOf(inputs, outputs, { window: squareWindow(side), weight });
      const parts = applied('four-over-six', stateOf(definition), { rule });
      const { values } = roundToFp4(weight, parts.grid, rule);
      t.true(relativeError(dequantize(reloaded(definition, parts).integers), values) <= 1 / 253);
    },
    25,
  );
});

test('the integer form of FP4 stays far nearer to the exact FP4 product than that is to float', (t) => {
  const [definition, x] = [definitionOf(128, 32), randomTensor([2, 16, 128], 2)];
  const parts = applied('four-over-six', stateOf(definition, { activationBits: 4 }));
  const weights = definition.readWeight();
  const exact = product(definition, roundFp4(x, 'squared').values, roundToFp4(weights, parts.grid, 'squared').values);
  t.true(distance(outputOf(definition, parts, x), exact) < 0.1 * distance(exact, product(definition, x, weights)));
});

test('training goes on from the FP4 weights, straight through their rounding', (t) => {
  const definition = definitionOf(32, 4);
  const parts = applied('four-over-six', stateOf(definition));
  const form = METHODS.get('four-over-six').form(definition, parts, { rate: 1 }, { rule: 'squared' });
  t.deepEqual(form.finish().stream, parts.integers.stream);
  const { gradients } = gradientsOf([form.parameters[0].values], () => total(form.weight()));
  t.deepEqual(new Set(gradients[0].data), new Set([1]));
});
