// What the methods with a weight format of their own share: their rounding pass, and the way training goes on with it.

import type { LayerDefinition } from '../../../models/layer.js';
import { weightCount } from '../../../models/layer.js';
import type { Grid } from '../../../tensor/quantized/integer-matrix.js';
import { Tensor } from '../../../tensor/tensor.js';
import { rootMeanSquare } from '../../../tensor/values.js';
import { type LayerState, weightToRound, withPrecision } from '../../layer/layer-state.js';
import { gridOf, type LayerParts } from '../../layer/quantized-layer.js';
import { weightMatrix } from '../../layer/simulated-kernel.js';
import type { LayerInfo, LayerPass, PassCost } from '../../method.js';
import type { LayerWeights } from '../../weights/format.js';
import { withGradients } from '../custom-gradient.js';
import type { NetworkInfo } from '../method.js';
import type { TrainableWeights } from './form.js';

export const WHOLE_WIDTHS = [1, 2, 3, 4, 5, 6, 7, 8];
const FORMAT_TRAINERS = ['qat', 'saq', 'dl-qat', 'qa-blora', 'qvgen'];

/** Weights on a format's grid. */
export interface Rounded {
  readonly values: Float32Array;
  encode(): LayerWeights;
}

export function roundingCost({ definition }: LayerInfo): PassCost {
  return { bytes: 0, observing: 0, applying: 2000 * weightCount(definition) };
}

/** For a format that has no groups, whatever the recipe's size for them is. */
export function ungrouped(state: LayerState): LayerState {
  return withPrecision(state, { groupSize: 0 });
}

/** A pass that needs no data. */
export function encodingPass(encode: (weights: Float32Array, grid: Grid) => LayerWeights, groups = false): LayerPass {
  return {
    apply(given) {
      const state = groups ? given : ungrouped(given);
      return { ...state, integers: encode(weightToRound(state), state.grid) };
    },
  };
}

/** `whyUnsupported` for a method that trains a format: it starts from the float weights, and would undo such a pass before it. */
export function needsUntrained({ earlier }: NetworkInfo): string | undefined {
  const first = earlier.find((name) => FORMAT_TRAINERS.includes(name));
  return first && `would start again from the float weights, and lose what ${first} has learned; keep one of the two`;
}

/** The format's own grid, which need not be the kernels', and a copy of the float weights that were rounded on it. */
export function beforeRounding(definition: LayerDefinition, parts: LayerParts): { grid: Grid; weights: Tensor } {
  const grid = gridOf(definition, parts.precision);
  return { grid, weights: weightMatrix(definition, weightToRound({ ...parts, definition, grid }).slice()) };
}

/** About the distance between levels, for a format that has no one step: that of a uniform grid over ±3σ, less at few bits. */
export function typicalStep({ data }: Tensor, bits: number): number {
  return (6 * rootMeanSquare(data)) / (2 ** bits + 2);
}

/** For a grid that is fitted to the weights afresh in each iteration. It counts as a constant, and nothing is masked. */
export function refittedForm(
  definition: LayerDefinition,
  parts: LayerParts,
  rate: number,
  round: (weights: Float32Array, grid: Grid) => Rounded,
): TrainableWeights {
  const { grid, weights } = beforeRounding(definition, parts);
  return {
    parameters: [{ values: weights, rate: rate * typicalStep(weights, grid.bits) }],
    weight: () => withGradients(Tensor.of(round(weights.data, grid).values, weights.shape), [weights]),
    finish: () => round(weights.data, grid).encode(),
  };
}
