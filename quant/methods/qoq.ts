// QoQ's weights (QServe: Lin, Tang, Yang, Zhang, Xiao, Gan and Han, 2024): progressive groups, after each row is clipped
// to the range that harms its output least. The rows of queries and keys are judged by their head's attention.
import { z } from 'zod';
import { binary } from '../../tensor/elementwise.js';
import { concat, reshape, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { reduce } from '../../tensor/reduction.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import type { Tensor } from '../../tensor/tensor.js';
import { headErrors, ownHeads, sampleForAttention } from '../calibration/attention-errors.js';
import { trialCost } from '../calibration/input-sample.js';
import { type LayerState, weightToRound } from '../layer/layer-state.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import type { LayerMethod } from '../method.js';
import { progressiveValues, progressiveWeights, roundProgressively } from '../weights/progressive.js';

const NARROWEST = 0.5;

const options = z.strictObject({
  /** How many ranges are tried below the whole one, evenly down to half of it. With 0, nothing is clipped. */
  clips: z.int().min(0).max(100).default(20),
});

/** Gives the function that measures the harm that other weights do, for each row. */
function rowErrors(
  { definition, lowRank }: LayerState,
  weights: Float32Array,
  x: Tensor,
): (other: Float32Array) => Float32Array {
  const { outputs, window, bias } = definition;
  const outputWith = (values: Float32Array): Tensor => convolve(x, weightMatrix(definition, values), window, { bias });
  const exact = outputWith(weights);
  // Beside a branch, these weights give only a part of the queries and keys.
  const heads = lowRank ? undefined : ownHeads(definition);
  const [errorsOfHeads, width] = [heads && headErrors(exact, heads), outputs / 3];
  return (other) =>
    scope(() => {
      const y = outputWith(other);
      const miss = reshape(binary('sub', y, exact), [-1, outputs]);
      const errors = toArray(reduce('sum', binary('mul', miss, miss), [0]));
      if (!errorsOfHeads) return errors;
      const own = errorsOfHeads(concat([y.narrow(-1, 0, 2 * width), exact.narrow(-1, 2 * width, width)], -1));
      return errors.map((error, row) =>
        row < 2 * width ? own[Math.floor(((row % width) * own.length) / width)] : error,
      );
    });
}

function bestShares(state: LayerState, weights: Float32Array, x: Tensor, clips: number): Float32Array {
  const [{ grid }, errorsOf] = [state, rowErrors(state, weights, x)];
  const [best, least] = [1, Infinity].map((value) => new Float32Array(grid.rows).fill(value));
  for (let clip = 0; clip <= clips; clip++) {
    const shares = best.map(() => 1 - ((1 - NARROWEST) * clip) / clips);
    for (const [row, error] of errorsOf(progressiveValues(roundProgressively(weights, grid, shares), grid)).entries())
      if (error < least[row]) [least[row], best[row]] = [error, shares[row]];
  }
  return best;
}

export const qoq: LayerMethod<z.output<typeof options>> = {
  kind: 'weights',
  options,
  calibrates: true,
  formatBits: [4],
  cost: (subject, { clips }) => trialCost(subject, 2 * clips + 1),
  begin(subject, { clips }) {
    const sample = sampleForAttention(subject);
    return {
      observe({ transformed }) {
        if (clips > 0) sample.add(transformed());
      },
      apply(state) {
        const weights = weightToRound(state);
        const shares = sample.isEmpty ? undefined : scope(() => bestShares(state, weights, sample.stacked(), clips));
        return { ...state, integers: progressiveWeights(roundProgressively(weights, state.grid, shares), state.grid) };
      },
    };
  },
};
