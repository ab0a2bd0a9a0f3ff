// The checks of QLLM.

import test from 'ava';
import fc from 'fast-check';
import { channelMap, mapWeights } from '../../quant/layer/channel-map.js';
import { withChannelMap } from '../../quant/layer/layer-state.js';
import { correctionForm } from '../../quant/methods/qllm.js';
import { mergeErrors, reassembled, sharesAt } from '../../quant/methods/reassembly.js';
import { METHODS } from '../../quant/methods/registry.js';
import { binary } from '../../tensor/elementwise.js';
import { gather } from '../../tensor/gather.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { quantizeActivations } from '../../tensor/prologue.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { total } from '../../tensor/reduction.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { POINTWISE } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { between, forAll, randomTensor, seeds } from '../numbers.js';
import { applied, floats, reloaded, row, stateOf } from './block-support.js';
import { callAt, definitionOf, quantizeOne, withOutliers } from './one-layer.js';
import { near } from './training/support.js';

test('splitting keeps the output, and brings every channel within the threshold', (t) => {
  const [peaks, weights] = [[1, 8, 2, 0.5], randomTensor([3, 4], 1)];
  const shares = sharesAt(floats(peaks), 3);
  t.deepEqual(shares, [1, 3, 1, 1]);
  const map = reassembled(shares);
  near(t, gather(row(peaks), map).data, [1, 8 / 3, 2, 0.5, 8 / 3, 8 / 3]);
  near(t, convolve(gather(row(peaks), map), mapWeights(weights, map)).data, convolve(row(peaks), weights).data);
  const token = row([0.3, -0.4, 12]);
  const stepOf = (x) => quantizeActivations(x, {}, POINTWISE, 4).scales[0];
  near(t, [token, gather(token, reassembled([1, 1, 4]))].map(stepOf), [0.826667, 0.226667]);
});

test('merging costs the distance of its two channels, and the nearest are merged', (t) => {
  const [x, weights, map] = [row([1, 3]), Tensor.of([2, 1, 0, 4], [2, 2]), channelMap([0], [[0, 1]])];
  t.deepEqual([...convolve(gather(x, map), mapWeights(weights, map)).data], [6, 8]);
  t.deepEqual([...mergeErrors(x, weights.data)], [17]);
  t.deepEqual([...mergeErrors(row([3, 3]), weights.data), ...mergeErrors(x, floats([2, 2, 5, 5]))], [0, 0]);
  const [wide, rows] = [row([1, 9, 4, 2, 7, 4]), randomTensor([3, 6], 1)];
  const whole = reassembled([1, 2, 1, 1, 1, 1], mergeErrors(wide, rows.data));
  t.deepEqual([...gather(wide, whole).data], [1, 4.5, 4.5, 2, 7, 4]);
  near(t, convolve(gather(wide, whole), mapWeights(rows, whole)).data, convolve(wide, rows).data);
  t.is(reassembled([1, 5, 1, 1, 1, 1], mergeErrors(wide, rows.data)), undefined);
});

test('the search never does worse than plain rounding, and gains where there are outliers', async (t) => {
  const definition = definitionOf(128, 16);
  for (const [x, most] of [
    [randomTensor([2, 64, 128], 1), 1],
    [withOutliers([2, 64, 128], 1), 0.7],
  ]) {
    const calls = [callAt(x)];
    const run = (passes) => quantizeOne(definition, calls, passes, { weightBits: 8 });
    const plain = (await run([])).errorOn(calls);
    for (const merge of [true, false]) {
      const { parts, errorOn } = await run([{ method: 'reassembly', options: { merge } }]);
      t.true(errorOn(calls) <= most * plain, `${errorOn(calls)} against ${plain}`);
      if (merge || most < 1) t.is(parts.integers.grid.channels === 128, merge);
    }
  }
});

test('any map of channels is stored as it is, and its gradient is its transpose', (t) => {
  forAll(
    fc.tuple(fc.array(between(1, 2), { minLength: 2, maxLength: 24 }), fc.boolean(), seeds),
    ([shares, merges, seed]) => {
      const [definition, x] = [definitionOf(shares.length, 2), randomTensor([3, shares.length], seed)];
      const map = (merges && reassembled(shares, mergeErrors(x, definition.readWeight()))) || reassembled(shares);
      t.deepEqual(reloaded(definition, applied('rtn', withChannelMap(stateOf(definition), map))).channelMap, map);
      const upstream = randomTensor(gather(x, map).shape, 1);
      const loss = (input) => total(binary('mul', gather(input, map), upstream));
      const [[gradient], other] = [gradientsOf([x], () => loss(x)).gradients, randomTensor(x.shape, 2)];
      near(t, total(binary('mul', gradient, other)).data, loss(other).data, 1e-4);
    },
    25,
  );
});

test("QLLM's low-rank term is added to the float weights before they are rounded again", (t) => {
  const definition = definitionOf(16, 8);
  const round = (own) => applied('affine', stateOf(own, { groupSize: 0 }), { zeroPoints: true });
  const [parts, method] = [round(definition), METHODS.get('affine')];
  const form = correctionForm(
    definition,
    parts,
    { method, options: method.options.parse({ zeroPoints: true }) },
    { rank: 4, rate: 1 },
  );
  t.deepEqual(form.finish().stream, parts.integers.stream);
  const [down, up] = form.parameters.map(({ values }) => values);
  up.data.set(randomTensor(up.shape, 1, 0.1).data);
  const weight = convolve(up, down).data.map((term, at) => term + definition.readWeight()[at]);
  near(t, dequantize(form.finish()), dequantize(round(definitionOf(16, 8, { weight })).integers));
});
