import test from 'ava';
import { duringCall } from '../../models/call.js';
import { groupedQuantizer } from '../../quant/activations/grouped.js';
import { magnitudeQuantiles } from '../../tensor/channel-statistics.js';
import { toArray } from '../../tensor/layout.js';
import { dequantize, fitGrid, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { POINTWISE } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { randomTensor, relativeError } from '../numbers.js';

const SETTINGS = { kind: 'grouped', groupSize: 128, percentile: 99.9, phases: [] };
const quantizerOf = (inputs, bits, changes = {}) =>
  groupedQuantizer({ definition: { window: POINTWISE, inputs }, bits }, { ...SETTINGS, ...changes });

function percentile(values) {
  const sorted = values.map(Math.abs).sort((a, b) => a - b);
  const place = 0.999 * (sorted.length - 1);
  return sorted[Math.floor(place)] + (place % 1) * (sorted[Math.ceil(place)] - sorted[Math.floor(place)]);
}

/** The note's formula, in float64. */
function rounded({ data, shape: [, tokens, channels] }, bits) {
  const groupOf = (at) => `${Math.floor(at / (tokens * channels))} ${Math.floor((at % channels) / 128)}`;
  const groups = new Set(Array.from(data, (_, at) => groupOf(at)));
  const clips = new Map([...groups].map((key) => [key, percentile([...data].filter((_, at) => groupOf(at) === key))]));
  return Array.from(data, (value, at) => {
    const clip = clips.get(groupOf(at));
    const step = clip / (2 ** (bits - 1) - 1);
    return step * Math.round(Math.max(-clip, Math.min(clip, value)) / step);
  });
}

test('the worked examples of the percentile', (t) => {
  const ramp = Array.from({ length: 128 }, (_, at) => at + 1);
  const clipOf = (values) => magnitudeQuantiles(Tensor.of(values, [1, values.length / 128, 128]), 128, 0.999).data[0];
  t.is(clipOf(ramp).toFixed(3), '127.873');
  t.is(clipOf(ramp.with(127, 1000)).toFixed(3), '889.129');
  const distinct = Array.from({ length: 128 * 256 }, (_, at) => (-1) ** at * (1 + ((at * 7919) % (128 * 256))));
  const clip = clipOf(distinct);
  t.is(distinct.filter((value) => Math.abs(value) > clip).length, 33);
});

test("a sample's codes do not depend on the rest of its batch, and zeros stay zeros", (t) => {
  const x = randomTensor([3, 9, 160], 1);
  x.data.fill(0, 9 * 160, 18 * 160).fill(500, 18 * 160);
  const together = toArray(quantizerOf(160, 8).simulate(x));
  t.deepEqual(together.slice(0, 9 * 160), toArray(quantizerOf(160, 8).simulate(x.narrow(0, 0, 1))));
  t.true(together.slice(9 * 160, 18 * 160).every((value) => value === 0));
});

test("the integer product follows the formula, with each phase's bits, where weight groups straddle its own", (t) => {
  const [rows, channels] = [5, 300];
  const [x, weights] = [randomTensor([2, 7, channels], 2), randomTensor([rows * channels], 3).data];
  const grid = { rows, taps: 1, channels, groupSize: 192, bits: 4 };
  const integers = roundToGrid(weights, grid, fitGrid(weights, grid));
  const phases = [
    { from: 667, bits: 3 },
    { from: 333, bits: 4 },
  ];
  const [forward, decoded] = [quantizerOf(channels, 6, { phases }).bind(integers), dequantize(integers)];
  for (const [timestep, bits] of [
    [999, 3],
    [333, 4],
    [332, 6],
  ]) {
    const values = rounded(x, bits);
    const expected = Array.from({ length: 14 * rows }, (_, at) =>
      decoded
        .subarray((at % rows) * channels, ((at % rows) + 1) * channels)
        .reduce((sum, weight, channel) => sum + weight * values[Math.floor(at / rows) * channels + channel], 0),
    );
    const y = duringCall({ timesteps: Tensor.of([timestep, timestep]) }, () => forward(x, {}, {}));
    t.true(relativeError(toArray(y), expected) < 1e-5);
  }
});
