// A network of one layer, on which a pass can be checked against plain loops.
import { configure } from '../../kernels/runtime.js';
import { duringCall } from '../../models/call.js';
import { evaluate } from '../../models/evaluate.js';
import { Layer } from '../../models/layer.js';
import { integerForward } from '../../quant/layer/integer-kernel.js';
import { readLayer } from '../../quant/layer/quantized-layer.js';
import { quantizeNetwork } from '../../quant/quantize.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { POINTWISE, tapsOf } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { randomTensor } from '../numbers.js';

configure({ threads: 1 });

export const squares = (values) => values.reduce((sum, value) => sum + value * value, 0);
export const squaredDistance = (a, b) => squares(Array.from(a, (value, at) => value - b[at]));

export function definitionOf(inputs, outputs, { window = POINTWISE, role = 'hidden', weight = undefined } = {}) {
  const values = weight ?? randomTensor([outputs, tapsOf(window), inputs], 11).data;
  const bias = randomTensor([outputs], 12);
  return { name: 'only', role, inputs, outputs, window, bias, weightKeys: [], readWeight: () => values.slice() };
}

/** Normal values, of which two channels are many times larger. */
export function withOutliers(shape, seed) {
  const values = randomTensor(shape, seed).data;
  return Tensor.of(
    values.map((value, at) => ([3, 20].includes(at % shape.at(-1)) ? 40 * value : value)),
    shape,
  );
}

export const callAt = (sample, timestep = 0) => ({
  sample,
  timesteps: Tensor.of(Array(sample.length(0)).fill(timestep)),
});

export function outputWith(forward, call, before = undefined) {
  return evaluate([], () => duringCall(call, () => forward(call.sample, { before })));
}

/** Runs `passes` and then `rounding`. `errorOn` gives the squared output error on the integer kernels. */
export async function quantizeOne(definition, calls, passes, { before = undefined, rounding = 'rtn', ...recipe } = {}) {
  const layer = new Layer(definition);
  const forward = (call) => duringCall(call, () => layer.forward(call.sample, { before }));
  const { layers } = await quantizeNetwork(
    {
      className: 'toy',
      conditioning: {},
      layers: [layer],
      classes: 0,
      input: { channels: 1, height: 1, width: 1 },
      forward,
    },
    resolveRecipe({
      weightBits: 4,
      activationBits: 4,
      ...recipe,
      passes: [...passes, typeof rounding === 'string' ? { method: rounding } : rounding],
      calibration: { trajectories: 1, steps: calls.length },
    }),
    {
      async *trajectories() {
        yield* calls;
      },
    },
  );
  const stored = layers.get('only');
  const parts = readLayer(definition, stored);
  const integer = integerForward(definition, parts);
  const output = (call) => outputWith(integer, call, before);
  const exact = (call) => evaluate([], () => forward(call));
  const errorOn = (given) => given.reduce((sum, call) => sum + squaredDistance(output(call), exact(call)), 0);
  return { stored, parts, output, exact, errorOn };
}
