import { startDraft } from '../../quant/draft.js';
import { integerForward } from '../../quant/integer-kernel.js';
import { METHODS } from '../../quant/methods/registry.js';
import { readLayer, storeLayer } from '../../quant/quantized-layer.js';
import { quantilesOf, scoresOf } from '../../quant/router.js';
import { scorerForm } from '../../quant/training/slice-forms.js';
import { convolve } from '../../tensor/convolve.js';
import { toArray } from '../../tensor/layout.js';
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
export function applied(name, draft, given = {}, x = undefined, prologue = {}) {
  const method = METHODS.get(name);
  const subject = { definition: draft.definition, samples: x?.length(0), rows: x && x.size / x.length(-1) };
  const pass = method.begin(subject, method.options.parse(given));
  if (x) pass.observe({ prologue, plain: () => x, transformed: () => x });
  return pass.apply(draft);
}

export const draftOf = (definition, more = {}) =>
  startDraft(definition, { weightBits: 4, groupSize: 16, activationBits: 8, ...more });
export const reloaded = (definition, parts) => readLayer(definition, storeLayer(parts));
export const outputOf = (definition, parts, x, weightBits = undefined) =>
  outputWith(integerForward(definition, reloaded(definition, parts)), { ...callAt(x), weightBits });

export function routedLayer(window, x) {
  const definition = definitionOf(16, 6, { window });
  const { scorer } = scorerForm(definition, 1);
  scorer.output.data.set(randomTensor(scorer.output.shape, 5).data);
  const sliced = applied('slices', draftOf(definition));
  const { router } = reloaded(definition, { ...sliced, router: { ...scorer, quantiles: quantilesOf(floats([0])) } });
  const scores = toArray(scoresOf(router, x, window));
  return { definition, scores, parts: { ...sliced, router: { ...router, quantiles: quantilesOf(scores) } } };
}
