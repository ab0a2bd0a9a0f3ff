// The frame of a pass that rounds a layer's weights and fits a branch to what they miss, from one set of input moments.

import { z } from 'zod';
import { fitGrid, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import { BLOCK_SIZE, type MomentBlock, usualMoments } from '../calibration/hessian.js';
import { finiteWeight, type LayerState, weightToRound } from '../layer/layer-state.js';
import type { LowRank } from '../layer/pooled-low-rank.js';
import type { LayerInfo, LayerPass, PassCost } from '../method.js';
import { gptq } from '../methods/gptq.js';
import type { LayerWeights } from '../weights/format.js';
import { feedbacksOf, importanceOf } from './error-feedback.js';
import { rankOf, rankSchema } from './low-rank-fitting.js';
import { type Whitener, whitenerOf } from './output-metric.js';

const FEEDBACK_DAMPING = 0.003;

export const correctionOptions = z.strictObject({
  /** By default a sixteenth of the layer's narrower side, up to 32. */
  rank: rankSchema.optional(),
  /** Rounds with GPTQ's error feedback, and not to the nearest. */
  feedback: z.boolean(),
  /** Added to the diagonal of the moments that the branch is fitted with, as a share of its mean. */
  damping: z.number().min(0).max(100),
});

type Options = z.output<typeof correctionOptions>;

export interface Correction {
  readonly state: LayerState;
  readonly weight: Float32Array;
  readonly rank: number;
  readonly whiten: Whitener;
  /** Rounds the weights less a branch. */
  round(lowRank?: LowRank): LayerWeights;
}

/** `products` counts those of the whole weight with the moments. */
export function correctionCost(subject: LayerInfo, products: number): PassCost {
  const { inputs, outputs, window } = subject.definition;
  const [depth, { bytes, observing, applying }] = [inputs * tapsOf(window), gptq.cost(subject, gptq.options.parse({}))];
  return { bytes, observing, applying: applying + products * outputs * depth * (Math.min(depth, BLOCK_SIZE) + 2000) };
}

function rounderOf(
  state: LayerState,
  weight: Float32Array,
  blocks: readonly MomentBlock[],
  feedback: boolean,
): Correction['round'] {
  const { grid, definition } = state;
  const importance = importanceOf(grid, blocks);
  const feedbacks = feedback ? [...feedbacksOf(definition, blocks, FEEDBACK_DAMPING)] : undefined;
  return (lowRank?: LowRank): LayerWeights => {
    const values = weightToRound({ ...state, lowRank }, weight);
    return roundToGrid(values, grid, fitGrid(values, grid, feedback && grid.bits === 2, importance), feedbacks);
  };
}

export function correctingPass(
  subject: LayerInfo,
  { rank, feedback, damping }: Options,
  correct: (correction: Correction) => { integers: LayerWeights; lowRank: LowRank },
): LayerPass {
  const [{ definition }, moments] = [subject, usualMoments(subject)];
  return {
    observe: ({ transformed }) => moments.add(transformed({ padded: true })),
    apply(state) {
      const weight = finiteWeight(definition);
      const { integers, lowRank } = correct({
        state,
        weight,
        rank: rankOf(definition, rank ?? state.lowRank?.right.length(0)),
        whiten: whitenerOf(state, moments.blocks, damping),
        round: rounderOf(state, weight, moments.blocks, feedback),
      });
      return { ...state, integers, lowRank };
    },
  };
}
