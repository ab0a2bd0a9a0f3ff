// SVDQuant (Li, Lin, Zhang and others, 2025): smoothing moves the outliers into the weights, a thin float branch takes
// the weights' largest singular directions, and only the rest is rounded.
import { z } from 'zod';
import { binary } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { truncatedSvd } from '../../tensor/linalg/svd.js';
import { scope } from '../../tensor/memory.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { Tensor } from '../../tensor/tensor.js';
import { leastBy } from '../../tensor/values.js';
import { InputSample, trialCost } from '../calibration/input-sample.js';
import { rankOf } from '../fitting/low-rank-fitting.js';
import { restoreWeight, transformWeight } from '../layer/input-transform.js';
import { finiteWeight, type LayerState, roundedToNearest } from '../layer/layer-state.js';
import { roundedToStorage } from '../layer/low-rank.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import type { LayerMethod } from '../method.js';
import { smoothedStates, smoothingOptions } from './smoothing.js';

const USUAL_ROUNDS = 5;

const options = smoothingOptions.extend({
  /** By default a sixteenth of the layer's narrower side, up to 32. */
  rank: z.int().min(0).max(4096).optional(),
  /** The most times that the branch is fitted again, to what rounding left over. */
  rounds: z.int().min(0).max(1000).default(100),
});

type Options = z.output<typeof options>;

/** Fits branches to one matrix after another, each starting from the directions of the last. */
export function branchFitter(rank: number): (state: LayerState, transformed: Float32Array) => LayerState {
  let start: Tensor | undefined;
  return (state, transformed) => {
    if (rank === 0) return state;
    const { left, right, basis } = truncatedSvd(
      weightMatrix(state.definition, transformed),
      rank,
      start ? 2 : 8,
      start,
    );
    start = basis;
    const plain = Tensor.of(restoreWeight(right.data, state.definition, state), right.shape);
    return { ...state, lowRank: roundedToStorage({ left, right: plain }) };
  };
}

export const svdquant: LayerMethod<Options> = {
  kind: 'transform',
  options,
  calibrates: true,
  whyUnsupported: (_, later) =>
    later.some(({ onDifferences }) => onDifferences) ? 'takes the branch that me-switch needs' : undefined,
  cost: (subject, { parts, rounds }) => trialCost(subject, 2 * (2 * parts + Math.min(rounds, USUAL_ROUNDS))),
  begin(subject, settings) {
    const { definition } = subject;
    const sample = new InputSample(subject);
    return {
      observe: ({ plain }) => sample.add(plain()),
      apply(state) {
        if (sample.isEmpty) return state;
        const weight = finiteWeight(definition);
        const [errorOf, withBranch] = [sample.trial(weight), branchFitter(rankOf(definition, settings.rank, 0))];
        const scored = (candidate: LayerState): { candidate: LayerState; error: number } => ({
          candidate,
          error: errorOf(roundedToNearest(candidate, weight)),
        });
        const tried = smoothedStates(state, weight, sample.peaks, settings.parts).map((smoothed) =>
          scored(withBranch(smoothed, transformWeight(weight, definition, smoothed))),
        );
        let best = leastBy(tried, ({ error }) => error);
        const whole = Tensor.of(transformWeight(weight, definition, best.candidate));
        for (let round = 0; round < settings.rounds; round++) {
          const rounded = Tensor.of(dequantize(roundedToNearest(best.candidate, weight).integers));
          const next = scored(
            withBranch(
              best.candidate,
              scope(() => toArray(binary('sub', whole, rounded))),
            ),
          );
          if (!(next.error < best.error)) break;
          best = next;
        }
        return best.candidate;
      },
    };
  },
};
