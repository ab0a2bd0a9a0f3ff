import test from 'ava';
import { duringCall } from '../../models/call.js';
import { Layer } from '../../models/layer.js';
import { measureLayerErrors } from '../../quant/calibration/layer-errors.js';
import { toArray } from '../../tensor/layout.js';
import { Tensor } from '../../tensor/tensor.js';
import { randomTensor, relativeError } from '../numbers.js';
import { callAt, definitionOf, quantizeOne, squaredDistance, squares } from './one-layer.js';

const DEFINITION = definitionOf(16, 4);
const CALLS = [100, 900].map((timestep) => callAt(randomTensor([1, 9, 16], timestep, timestep / 300), timestep));

test("a layer's error is that of its own output, for each timestep and in all, and the float result goes on", async (t) => {
  const before = { activation: 'silu' };
  const passes = [{ method: 'timestep-groups', options: { groups: 1 } }];
  const { stored, output, exact } = await quantizeOne(DEFINITION, CALLS, passes, { before });
  const layers = [new Layer(DEFINITION), new Layer({ ...DEFINITION, name: 'float' })];
  const sample = Tensor.of([...CALLS[0].sample.data, ...CALLS[1].sample.data], [2, 9, 16]);
  const after = { gate: randomTensor([2, 4], 1), residual: randomTensor([2, 9, 4], 2, 50) };
  const forward = () =>
    duringCall({ timesteps: Tensor.of([100, 900]) }, () => toArray(layers[0].forward(sample, { before, after })));
  const float = forward();
  const errors = await measureLayerErrors(layers, new Map([['only', stored]]), async () => {
    t.true(relativeError(forward(), float) < 1e-6);
  });
  const errorOn = (...calls) => {
    const [ours, theirs] = [output, exact].map((of) => calls.flatMap((call) => [...of(call)]));
    return Number(Math.sqrt(squaredDistance(ours, theirs) / squares(theirs)).toPrecision(3));
  };
  t.deepEqual(errors, {
    timesteps: [900, 100],
    layers: [
      { name: 'only', overall: errorOn(...CALLS), byTimestep: [errorOn(CALLS[1]), errorOn(CALLS[0])] },
      { name: 'float', overall: null, byTimestep: [null, null] },
    ],
  });
});

test('a measurement that is stopped leaves the float kernels in place', async (t) => {
  const [layer, { stored }] = [new Layer(DEFINITION), await quantizeOne(DEFINITION, CALLS, [])];
  const { kernel } = layer;
  await t.throwsAsync(
    measureLayerErrors([layer], new Map([['only', stored]]), () => Promise.reject(new Error('stop'))),
    { message: 'stop' },
  );
  t.is(layer.kernel, kernel);
});
