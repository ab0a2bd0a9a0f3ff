// The checks of EfficientDM's quantizer, adapters and grids.
import test from 'ava';
import { duringCall } from '../../../models/call.js';
import { gridAt } from '../../../quant/activations/static.js';
import { initialState, roundedToNearest, siteOf } from '../../../quant/layer/layer-state.js';
import { meanSquaredError } from '../../../quant/training/losses.js';
import { Optimizer } from '../../../quant/training/optimizer.js';
import { tableForm } from '../../../quant/training/trainable/activations.js';
import { adapterForm } from '../../../quant/training/trainable/weights.js';
import { gradientsOf } from '../../../tensor/gradients/tape.js';
import { dequantize, fromCodes } from '../../../tensor/quantized/integer-matrix.js';
import { roundValues } from '../../../tensor/quantized/rounding.js';
import { total } from '../../../tensor/reduction.js';
import { squareWindow } from '../../../tensor/spatial/window.js';
import { Tensor } from '../../../tensor/tensor.js';
import { randomTensor } from '../../numbers.js';
import { definitionOf } from '../one-layer.js';
import { descend, near } from './support.js';

const PRECISION = { weightBits: 4, groupSize: 8, activationBits: 4 };
const RATES = { rank: 4, rate: 0.1, scaleRate: 0.01 };

test('a fresh adapter is plain rounding, and a trained one exports exactly the weights that it trained with', (t) => {
  const definition = definitionOf(20, 12, { window: squareWindow(3, 1, 1) });
  const parts = roundedToNearest(initialState(definition, PRECISION));
  const form = adapterForm(definition, parts, RATES);
  t.deepEqual(form.finish(), parts.integers);
  descend(form, () => meanSquaredError(form.weight(), randomTensor([12, 180], 5)), 30);
  t.notDeepEqual(form.finish().stream, parts.integers.stream);
  // Far closer than a step, so every code is the same.
  near(t, dequantize(form.finish()), form.weight().data, 1e-6);
});

test('the quantizer has the straight-through and learned-step gradients', (t) => {
  const [x, steps, zeros] = [
    [0.26, 0.9, -1],
    [0.1, 0.1, 0.1],
    [8, 8, 8],
  ].map((values) => Tensor.of(values));
  const rounded = () => roundValues(x, { bits: 4, width: 1, steps, zeros });
  near(t, rounded().data, [0.3, 0.7, -0.8]);
  const { gradients } = gradientsOf([x, steps, zeros], () => total(rounded()));
  near(
    t,
    gradients.flatMap(({ data }) => [...data]),
    [1, 0, 0, 0.4, 7, -8, 0, -0.1, -0.1],
  );
});

test('an update changes a code only once it passes half a step', (t) => {
  const definition = definitionOf(1, 1, { weight: Float32Array.of(0.2) });
  const state = initialState(definition, { ...PRECISION, groupSize: 0 });
  const integers = fromCodes(Int8Array.of(2), state.grid, {
    scales: Float32Array.of(0.1),
    multipliers: new Int8Array(0),
  });
  const form = adapterForm(definition, { ...state, integers }, RATES);
  const [down, up] = form.parameters.map(({ values }) => values.data);
  for (const [update, expected] of [
    [0.04, 0.2],
    [0.06, 0.3],
  ]) {
    [down[0], up[0]] = [1, update];
    near(t, form.weight().data, expected);
  }
});

test('an adapter learns the same codes whatever the size of its layer’s step', (t) => {
  const codesAt = (size) => {
    const definition = definitionOf(16, 16, { weight: randomTensor([256], 1, size).data });
    const form = adapterForm(definition, roundedToNearest(initialState(definition, PRECISION)), RATES);
    descend(form, () => meanSquaredError(form.weight(), randomTensor([16, 16], 2, size)), 10);
    return form.finish().stream;
  };
  t.deepEqual(codesAt(1 / 64), codesAt(16));
});

test('grids are interpolated between their steps, and an update at one step leaves the others', (t) => {
  const site = siteOf(initialState(definitionOf(8, 8), PRECISION));
  const first = {
    timesteps: [200, 600],
    groups: [0, 1],
    grids: [
      { step: 0.1, zero: 8 },
      { step: 0.3, zero: 8 },
    ],
    interpolate: true,
  };
  near(
    t,
    [300, 0, 999].map((timestep) => gridAt(first, timestep).step),
    [0.15, 0.1, 0.3],
  );
  const form = tableForm(site, first, 0.01, [600, 400, 200]);
  const [optimizer, x] = [new Optimizer(form.parameters), randomTensor([1, 50, 8], 3)];
  const updateAt = (timestep) => {
    const loss = () => duringCall({ timesteps: Tensor.of([timestep]) }, () => meanSquaredError(form.roundInput(x), x));
    optimizer.update(
      gradientsOf(
        form.parameters.map(({ values }) => values),
        loss,
      ).gradients,
      1,
    );
    return form.finish().table.grids;
  };
  const [start, once, twice] = [form.finish().table.grids, updateAt(200), updateAt(400)];
  t.deepEqual([once[1], once[2], twice[0], twice[2]], [start[1], start[2], once[0], start[2]]);
  t.true(once[0].step !== start[0].step && twice[1].step !== start[1].step);
});
