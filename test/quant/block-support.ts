import { quantilesOf, scoresOf } from '../../quant/layer/extensions/slice-router.js';
import { integerForward } from '../../quant/layer/integer-kernel.js';
import { initialState } from '../../quant/layer/layer-state.js';
import { readLayer, storeLayer } from '../../quant/layer/quantized-layer.js';
import { METHODS } from '../../quant/methods/registry.js';
import { scorerForm } from '../../quant/training/trainable/slices.js';
import { toArray } from '../../tensor/layout.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { randomTensor } from '../numbers.js';
import { callAt, definitionOf, outputWith, squaredDistance, squares } from './one-layer.js';

export const floats = (values) => Float32Array.from(values);
export const rowGrid = (channels, groupSize = channels, bits = 4) => ({ rows: 1, taps: 1, channels, groupSize, bits });
export const row = (values) => Tensor.of(values, [1, values.length]);
export const distance = (actual, expected) => Math.sqrt(squaredDistance(actual, expected) / squares(expected));
export const product = ({ outputs, window, bias }, x, weights) =>
  toArray(convolve(x, Tensor.of(weights, [outputs, weights.length / outputs]), window, { bias }));

/** One pass, which has seen `x`. */
export function applied(name, state, given = {}, x = undefined, prologue = {}) {
  const method = METHODS.get(name);
  const subject = { definition: state.definition, samples: x?.length(0), rows: x && x.size / x.length(-1) };
  const pass = method.begin(subject, method.options.parse(given));
  if (x) pass.observe({ prologue, plain: () => x, transformed: () => x });
  return pass.apply(state);
}

export const stateOf = (definition, more = {}) =>
  initialState(definition, { weightBits: 4, groupSize: 16, activationBits: 8, ...more });
export const reloaded = (definition, parts) => readLayer(definition, storeLayer(parts));
export const outputOf = (definition, parts, x, weightBits = undefined) =>
  outputWith(integerForward(definition, reloaded(definition, parts)), { ...callAt(x), weightBits });

export function routedLayer(window, x) {
  const definition = definitionOf(16, 6, { window });
  const { scorer } = scorerForm(definition, 1);
  scorer.output.data.set(randomTensor(scorer.output.shape, 5).data);
  const sliced = applied('slices', stateOf(definition));
  const { router } = reloaded(definition, { ...sliced, router: { ...scorer, quantiles: quantilesOf(floats([0])) } });
  const scores = toArray(scoresOf(router, x, window));
  return { definition, scores, parts: { ...sliced, router: { ...router, quantiles: quantilesOf(scores) } } };
}
