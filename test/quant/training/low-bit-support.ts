import { initialState } from '../../../quant/layer/layer-state.js';
import { METHODS } from '../../../quant/methods/registry.js';
import { AffineLayer } from '../../../quant/training/trainable/affine.js';
import { binary } from '../../../tensor/elementwise.js';
import { gradientsOf } from '../../../tensor/gradients/tape.js';
import { toArray } from '../../../tensor/layout.js';
import { dequantize } from '../../../tensor/quantized/integer-matrix.js';
import { total } from '../../../tensor/reduction.js';
import { Tensor } from '../../../tensor/tensor.js';
import { randomTensor } from '../../numbers.js';
import { definitionOf } from '../one-layer.js';

export const RATES = { rate: 0.1, scaleRate: 0.01 };
/** What float16 scales leave of values of about 1. */
export const HALF = 1e-3;

export const floats = (values) => Float32Array.from(values);
export const gridFor = (rows, channels, bits, groupSize = 0) => ({ rows, taps: 1, channels, bits, groupSize });
export const rowOf = (values) => definitionOf(values.length, 1, { weight: floats(values) });
export const randomRow = (length, seed) => randomTensor([length], seed).data.slice();

export function rounded(name, definition, weightBits, { groupSize = 0, activationBits = 8, ...given } = {}) {
  const [method, state] = [METHODS.get(name), initialState(definition, { weightBits, groupSize, activationBits })];
  const options = method.options.parse(given);
  const parts = method.begin({ definition, samples: 0, rows: 0 }, options).apply(state);
  return { parts, values: dequantize(parts.integers), form: () => method.form(definition, parts, RATES, options) };
}

export const affineLayer = (definition, bits, options = {}) =>
  new AffineLayer(definition, rounded('affine', definition, bits, options).parts);

/** Each parameter's gradient, where the weights' own is `upstream`. */
export function slopes({ parameters, weight }, upstream) {
  const { gradients } = gradientsOf(
    parameters.map(({ values }) => values),
    () => total(binary('mul', weight(), Tensor.of(upstream, weight().shape))),
  );
  return gradients.map((gradient) => gradient && [...toArray(gradient)]);
}

/** A row's values, and each one's derivatives by its weight and by α. */
export function clipped(levels, weights, alpha, gradientScale = 1) {
  const form = levels.form(Tensor.of(weights, [1, weights.length]), floats([alpha]), RATES);
  const alone = (at) => weights.map((_, other) => Number(other === at));
  const each = weights.map((_, at) => slopes(form, alone(at)));
  return {
    values: form.weight().data,
    mask: each.map(([own], at) => own[at]),
    byAlpha: each.map(([, [slope]]) => slope / gradientScale),
  };
}
