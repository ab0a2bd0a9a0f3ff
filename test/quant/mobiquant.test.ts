// The checks of MoBiQuant.

import test from 'ava';
import fc from 'fast-check';
import { scoresOf, thresholdAt } from '../../quant/layer/extensions/slice-router.js';
import { gridOf } from '../../quant/layer/quantized-layer.js';
import { budgetLoss, scheduleAt } from '../../quant/methods/mobiquant.js';
import { clippingForm, scorerForm } from '../../quant/training/trainable/slices.js';
import { SLICE_ENDS, slicesOf, sliceUp, valuesAt } from '../../quant/weights/slices.js';
import { binary } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { POINTWISE, squareWindow } from '../../tensor/spatial/window.js';
import { between, forAll, randomTensor, relativeError, seeds } from '../numbers.js';
import {
  applied,
  distance,
  floats,
  outputOf,
  product,
  reloaded,
  routedLayer,
  row,
  rowGrid,
  stateOf,
} from './block-support.js';
import { definitionOf, squares } from './one-layer.js';
import { near } from './training/support.js';

const HALVES = { steps: floats([0.5]), zeros: floats([2]) };

test('slices give the worked example', (t) => {
  const slices = sliceUp(floats([0.3, 1.2]), rowGrid(2), HALVES);
  t.deepEqual([...slices.codes], [Number.parseInt('2212', 4), 255]);
  t.deepEqual(
    SLICE_ENDS.map((bits) => valuesAt(slices, rowGrid(2), bits)[0]),
    [0.25, 0.3125, 0.296875, 0.30078125],
  );
  t.is(valuesAt(slices, rowGrid(2), 8)[1], 0.99609375);
});

test('leading slices are within half their step, and dropping bits adds no bias', (t) => {
  const [grid, weights] = [rowGrid(256), Float32Array.from({ length: 256 }, (_, at) => (at + 0.3) / 128 - 1)];
  const slices = sliceUp(weights, grid, HALVES);
  const [finest, whole] = [0.5 / 64, valuesAt(slices, grid, 8)];
  for (let dropped = 1; dropped <= 6; dropped++) {
    const values = valuesAt(slices, grid, 8 - dropped);
    near(t, values, weights, (finest * 2 ** dropped) / 2);
    const changes = whole.map((value, code) => value - values[code]);
    t.deepEqual(
      changes,
      whole.map((_, code) => finest * ((code % 2 ** dropped) + 0.5 - 2 ** (dropped - 1))),
    );
    t.is(
      changes.reduce((sum, change) => sum + change),
      0,
    );
  }
});

test('stored slices of any shape are those that training computes', (t) => {
  forAll(
    fc.tuple(between(1, 4), between(1, 40), fc.constantFrom(0, 16, 128), seeds),
    ([outputs, inputs, groupSize, seed]) => {
      const weight = randomTensor([outputs * 4 * inputs], seed).data.slice();
      const definition = definitionOf(inputs, outputs, { window: squareWindow(2), weight });
      const parts = applied('slices', stateOf(definition), { groupSize });
      const form = clippingForm(definition, parts, 1);
      for (const { values } of form.parameters) values.data.fill(seed % 3);
      const loaded = slicesOf(reloaded(definition, { ...parts, integers: form.finish() }).integers, parts.grid);
      const sum = form.slices(SLICE_ENDS).reduce((earlier, slice) => binary('add', earlier, slice));
      t.true(relativeError(valuesAt(loaded, parts.grid, 8), sum.data) < 0.01);
    },
    20,
  );
});

test('the gates harden and the budget falls with the logarithm of the step', (t) => {
  const schedule = [1, 10, 100].map((step) => scheduleAt(step, 100, 3));
  near(
    t,
    schedule.map(({ budget }) => budget),
    [8, 5.5, 3],
  );
  near(
    t,
    schedule.map(({ sharpness }) => 1 / sharpness),
    [1, 1 / 2, 0],
  );
  const gates = row([0.9, 0.6, 0.1]);
  near(
    t,
    [8, 3].map((budget) => budgetLoss(gates, budget).data[0]),
    [-2 * 1.6, 3 * 1.6],
  );
});

for (const [name, window] of [
  ['a linear layer', POINTWISE],
  ['a strided convolution', squareWindow(3, 2, 1)],
]) {
  test(`in ${name}, each token gets the slices that its scores ask for, at the mean width wanted`, (t) => {
    const x = randomTensor([2, 9, 10, 16], 1);
    const { definition, scores, parts } = routedLayer(window, x);
    const [grid, rounded] = [gridOf(definition, parts.precision), parts.activations.simulate(x)];
    const sums = SLICE_ENDS.map((bits) =>
      product(definition, rounded, valuesAt(slicesOf(parts.integers, grid), grid, bits)),
    );
    t.deepEqual(
      [2, 8].map((bits) => thresholdAt(parts.router, bits)),
      [Infinity, -Infinity],
    );
    for (const bits of [2, 3.3, 6, 8]) {
      const open = scores.map((score) => Number(score > thresholdAt(parts.router, bits)));
      near(t, 2 + (6 * squares(open)) / open.length, bits, 0.08);
      const expected = sums[0].map((first, at) =>
        [0, 1, 2].reduce(
          (sum, slice) => sum + open[3 * Math.floor(at / 6) + slice] * (sums[slice + 1][at] - sums[slice][at]),
          first,
        ),
      );
      t.true(distance(outputOf(definition, parts, x, bits), expected) < 0.006, `${bits} bits`);
    }
  });
}

test("a convolution's router reads the pixel under the middle of its window", (t) => {
  const [x, { scorer }] = [randomTensor([1, 5, 5, 16], 1), scorerForm(definitionOf(16, 1), 1)];
  t.deepEqual(toArray(scoresOf(scorer, x, squareWindow(3, 1, 1))), toArray(scoresOf(scorer, x, POINTWISE)));
});
