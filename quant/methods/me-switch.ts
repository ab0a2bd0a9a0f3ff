import { z } from 'zod';
import { binary } from '../../tensor/elementwise.js';
import { reshape } from '../../tensor/layout.js';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import { reduce } from '../../tensor/reduction.js';
import { Tensor } from '../../tensor/tensor.js';
import { largestOf, peakOf } from '../../tensor/values.js';
import { missedBy } from '../fitting/low-rank-fitting.js';
import { finiteWeight, weightToRound } from '../layer/layer-state.js';
import { channelBranch } from '../layer/low-rank.js';
import type { LayerMethod } from '../method.js';
import { ClippedLevels, rowsOfWeights } from '../training/trainable/clipped-levels.js';
import { roundingCost, ungrouped, WHOLE_WIDTHS } from '../training/trainable/formats.js';
import type { LayerWeights } from '../weights/format.js';
import { ladderOf, levelWeights, nearestCodes } from '../weights/levels.js';
import { asHalves } from '../weights/whole-numbers.js';

const INPUTS_PER_KEPT = 128;
const MOST_KEPT = 8;

const options = z.strictObject({
  /** The input channels that stay in float16. By default one in 128, up to 8. */
  kept: z.int().min(0).max(65536).optional(),
  /** Chooses them by the error that their rounding leaves in the output, or by the size of their weights. */
  selection: z.enum(['error', 'magnitude']).default('error'),
  /** Searches for each row's step with the least squared error. The paper's step just covers the row. */
  clip: z.boolean().default(false),
});

export function onSteps(weights: Float32Array, grid: Grid, steps: Float32Array): LayerWeights {
  const [odd, units] = [grid.bits === 1, asHalves(steps)];
  return levelWeights(grid, odd, nearestCodes(weights, units, ladderOf(grid.bits, odd)), units);
}

function rounded(weights: Float32Array, grid: Grid, clip: boolean): LayerWeights {
  const top = 2 ** (grid.bits - 1) - 1;
  const levels = new ClippedLevels(grid, { odd: false, unit: 1, inside: [-top - 1, top] });
  const stepOf = (row: Float32Array): number => {
    if (grid.bits === 1) return row.reduce((sum, weight) => sum + Math.abs(weight), 0) / row.length;
    return Math.min(peakOf(row) / top, clip ? levels.bestAlpha(row) : Infinity);
  };
  return onSteps(weights, grid, Float32Array.from(rowsOfWeights(weights, grid), stepOf));
}

/** For each channel of the last axis. */
function sumsOfSquares(x: Tensor, channels: number): Tensor {
  return reshape(reduce('sum', reshape(binary('mul', x, x), [-1, channels]), [0]), [channels]);
}

/** `energies` are the sums of each input channel's squares. */
export function channelScores(missed: Tensor, energies: Float32Array): Float32Array {
  return binary('mul', sumsOfSquares(missed, energies.length), Tensor.of(energies)).data.slice(0, energies.length);
}

export const meSwitch: LayerMethod<z.output<typeof options>> = {
  kind: 'weights',
  options,
  calibrates: true,
  onDifferences: true,
  formatBits: WHOLE_WIDTHS,
  cost: (subject) => ({ ...roundingCost(subject), observing: 30 * subject.rows * subject.definition.inputs }),
  begin({ definition }, { kept: wanted, selection, clip }) {
    const { inputs } = definition;
    const energies = new Float32Array(inputs);
    return {
      observe({ plain }) {
        const { data } = sumsOfSquares(plain(), inputs);
        for (let channel = 0; channel < inputs; channel++) energies[channel] += data[channel];
      },
      apply(given) {
        const [state, difference] = [ungrouped(given), finiteWeight(definition)];
        const round = (weights: Float32Array): LayerWeights => rounded(weightToRound(state, weights), state.grid, clip);
        const whole = round(difference);
        const count = wanted ?? Math.min(MOST_KEPT, Math.ceil(inputs / INPUTS_PER_KEPT));
        if (count === 0) return { ...state, integers: whole };
        const scores =
          selection === 'error'
            ? channelScores(missedBy(whole, state, difference), energies)
            : channelScores(Tensor.of(difference), new Float32Array(inputs).fill(1));
        const kept = largestOf(scores, count).sort((a, b) => a - b);
        const rest = difference.slice();
        for (let line = 0; line < rest.length; line += inputs) for (const channel of kept) rest[line + channel] = 0;
        // One bit has no code for zero, so the branch holds what the codes miss and not the weights themselves.
        const integers = round(rest);
        return {
          ...state,
          integers,
          lowRank: channelBranch(missedBy(integers, state, difference).data, { ...state.grid, channels: inputs }, kept),
        };
      },
    };
  },
};
