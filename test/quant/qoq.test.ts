// The checks of QoQ.

import test from 'ava';
import fc from 'fast-check';
import { roundKeysAndValues } from '../../quant/layer/extensions/kv-quantization.js';
import { forInputs, restoreWeight, transformWeight } from '../../quant/layer/input-transform.js';
import { expanded, groupCodes, progressiveValues, roundProgressively } from '../../quant/weights/progressive.js';
import { gather } from '../../tensor/gather.js';
import { toArray } from '../../tensor/layout.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { rangeOf } from '../../tensor/values.js';
import { between, forAll, randomTensor, relativeError, seeds } from '../numbers.js';
import { applied, distance, floats, product, reloaded, row, rowGrid, stateOf } from './block-support.js';
import { definitionOf, squaredDistance, withOutliers } from './one-layer.js';
import { near } from './training/support.js';

test('progressive groups give the worked example, and overflow without the protective range', (t) => {
  const unprotected = groupCodes(floats([-113, 120]), rowGrid(2));
  t.deepEqual([unprotected.steps[0], unprotected.zeros[0], unprotected.codes[1]], [16, 7, 15]);
  t.is(expanded(unprotected, rowGrid(2))[1], 128);
  const groups = roundProgressively(floats([-113, 0, 50, 119]), rowGrid(4));
  t.deepEqual([groups.steps[0], groups.zeros[0], ...groups.codes], [15, 8, 0, 8, 11, 15]);
  t.deepEqual([...expanded(groups, rowGrid(4))], [-120, 0, 45, 105]);
});

test('within the protective range every group expands to bytes', (t) => {
  // Rounding is monotonic, so a group's ends are its extremes.
  const ends = Float32Array.from({ length: 2 * 120 * 120 }, (_, at) =>
    at % 2 ? (at >> 1) % 120 : -Math.floor(at / 240),
  );
  const grid = rowGrid(ends.length, 2);
  const groups = groupCodes(ends, grid);
  t.deepEqual([rangeOf(groups.steps)[1], ...rangeOf(expanded(groups, grid))], [16, -121, 126]);
});

test('progressive weights of any shape load exactly', (t) => {
  forAll(
    fc.tuple(between(1, 5), between(1, 70), fc.constantFrom(0, 4, 32), seeds),
    ([outputs, inputs, groupSize, seed]) => {
      const weight = randomTensor([outputs * inputs], seed, 10 ** -(seed % 7))
        .data.slice()
        .fill(0, inputs, 2 * inputs);
      const definition = definitionOf(inputs, outputs, { weight });
      const parts = applied('qoq', stateOf(definition, { groupSize }));
      const loaded = dequantize(reloaded(definition, parts).integers);
      t.deepEqual(loaded, progressiveValues(roundProgressively(weight, parts.grid), parts.grid));
      t.true(relativeError(loaded, weight, 1e-4) < 0.2);
    },
    25,
  );
});

test("QoQ's rotation, smoothing and reordering leave the output as it was", (t) => {
  const [definition, x] = [definitionOf(64, 8), withOutliers([2, 20, 64], 1)];
  const weights = definition.readWeight();
  for (const prologue of [{}, { norm: { epsilon: 1 } }]) {
    const parts = applied(
      'reorder',
      applied('qoq-inputs', stateOf(definition, { weightBits: 8 }), {}, x, prologue),
      {},
      x,
    );
    t.deepEqual([parts.rotation, parts.divisors?.length], prologue.norm ? [64, undefined] : [undefined, 64]);
    t.deepEqual([...parts.channelMap.sources.subarray(0, 2)].sort(), [20, 3]);
    const moved = transformWeight(weights, definition, parts);
    const input = gather(applyPrologue(x, { transform: forInputs(definition, parts) }), parts.channelMap);
    t.true(distance(product(definition, input, moved), product(definition, x, weights)) < 1e-5);
    near(t, restoreWeight(moved, definition, parts), weights);
  }
});

test('clipping lowers the error on the inputs that it saw', (t) => {
  const [definition, x] = [definitionOf(64, 16), withOutliers([2, 100, 64], 1)];
  const exact = product(definition, x, definition.readWeight());
  const [whole, clipped] = [0, 20].map((clips) => {
    const { integers } = applied('qoq', stateOf(definition, { groupSize: 0 }), { clips }, x);
    return squaredDistance(product(definition, x, dequantize(integers)), exact);
  });
  t.true(clipped < 0.7 * whole, `${clipped} against ${whole}`);
});

test('SmoothAttention takes the roots of the peaks, which keeps the narrow channels of keys', (t) => {
  const weight = floats([16, 1, 4, 1].flatMap((peak, at) => [0, 0, 0, 0].with(at, peak)));
  const layer = definitionOf(4, 8, { weight: floats([...weight, ...weight]) });
  const definition = { ...layer, bias: undefined, attention: { gives: 'kv', heads: 1 } };
  const { keysAndValues } = applied('kv', stateOf(definition), {}, row([1, -1, 1, 1]));
  t.deepEqual(keysAndValues, { bits: 4, keyDivisors: floats([4, 1, 2, 1]) });
  const y = row([14, -1, 3.4, 0.4, 14, -1, 3.4, 0.4]);
  near(t, toArray(roundKeysAndValues(y, definition, keysAndValues)), [14.4, -0.9, 3.6, 0.3, 14, -1, 3, 0]);
  const twoHeads = { ...definition, outputs: 12, attention: { gives: 'qkv', heads: 2 } };
  const all = [0.123, 1, 2, 3, 15, 0.4, 0.15, 0.071, 30, 2.9, -1.5, -0.71];
  near(
    t,
    toArray(roundKeysAndValues(row(all), twoHeads, { bits: 4 })),
    [0.123, 1, 2, 3, 15, 0, 0.15, 0.07, 30, 2, -1.5, -0.7],
  );
});
