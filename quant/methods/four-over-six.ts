// Four Over Six (Cook, Guo, Xiao, Lin and Han, 2025). FP4 has nothing between 4 and 6, so each block of NVFP4 is rounded
// with its largest magnitude at 6 and at 4, and keeps the better. The other rules give its baselines.
import { z } from 'zod';
import { FP4_RULES } from '../../kernels/binding.js';
import { type Fp4Rule, fp4BlockSize } from '../../tensor/quantized/fp4.js';
import { fp4Quantizer } from '../activations/fp4.js';
import { type LayerState, siteOf, weightToRound, withPrecision } from '../layer/layer-state.js';
import type { LayerParts } from '../layer/quantized-layer.js';
import type { LayerMethod } from '../method.js';
import { refittedForm, roundingCost } from '../training/trainable/formats.js';
import { roundToFp4 } from '../weights/fp4.js';

export const fp4Options = z.strictObject({
  /** The error that chooses: squared, absolute or largest. With six (plain NVFP4), four or mx (MXFP4) there is no choice. */
  rule: z.enum(FP4_RULES).default('squared'),
});

/** 4-bit activations become FP4 too, unless an earlier pass has given them a quantizer. */
export function inFp4(given: LayerState, rule: Fp4Rule, weight?: Float32Array): LayerState & LayerParts {
  const state = withPrecision(given, { groupSize: fp4BlockSize(rule) });
  const takesFp4 = state.precision.activationBits === 4 && !state.activations.settings;
  return {
    ...state,
    activations: takesFp4 ? fp4Quantizer(siteOf(state), rule) : state.activations,
    integers: roundToFp4(weightToRound(state, weight), state.grid, rule).encode(),
  };
}

export const fourOverSix: LayerMethod<z.output<typeof fp4Options>> = {
  kind: 'weights',
  options: fp4Options,
  calibrates: false,
  formatBits: [4],
  cost: roundingCost,
  begin: (_, { rule }) => ({ apply: (state) => inFp4(state, rule) }),
  form: (definition, parts, { rate }, { rule }) =>
    refittedForm(definition, parts, rate, (weights, grid) => roundToFp4(weights, grid, rule)),
};
