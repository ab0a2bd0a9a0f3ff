import test from 'ava';
import { initialState } from '../../quant/layer/layer-state.js';
import { wiener } from '../../quant/methods/wiener.js';
import { binary } from '../../tensor/elementwise.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { POINTWISE } from '../../tensor/spatial/window.js';
import { randomTensor, relativeError } from '../numbers.js';

/** A layer that reads the first of four copies of one signal, each of which is rounded with its own error. */
function refitted(errorSize) {
  const x = randomTensor([1, 8000, 1], 0).expand([1, 8000, 4]);
  const definition = { inputs: 4, outputs: 1, window: POINTWISE, readWeight: () => Float32Array.of(1, 0, 0, 0) };
  const pass = wiener.begin({ definition, samples: 1, rows: 8000 }, wiener.options.parse({}));
  pass.observe({ transformed: () => x });
  const state = initialState(definition, { weightBits: 8, activationBits: 8, groupSize: 0 });
  const simulate = (input) => binary('add', input, randomTensor(input.shape, 1, errorSize));
  return dequantize(pass.apply({ ...state, activations: { simulate } }).integers);
}

test('copies of a signal with independent errors are averaged, as the closed form says', (t) => {
  // For n copies of unit variance and errors of variance v, each weight is 1 / (n + v).
  t.true(relativeError(refitted(1), Array(4).fill(1 / 5)) < 0.06);
});

test('an input without errors keeps its weights', (t) => {
  t.true(relativeError(refitted(0), [1, 0, 0, 0]) < 1e-6);
});
