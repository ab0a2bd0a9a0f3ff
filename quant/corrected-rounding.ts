// The frame of a pass that rounds a layer's weights and fits a branch to what they miss, from one set of input moments.

import { z } from 'zod';
import { fitGrid, roundToGrid } from '../tensor/integer-matrix.js';
import { tapsOf } from '../tensor/window.js';
import { rankOf, rankSchema } from './branch-fitting.js';
import { type Draft, finiteWeight, weightToRound } from './draft.js';
import { feedbacksOf, importanceOf } from './error-feedback.js';
import { BLOCK_SIZE, type MomentBlock, usualMoments } from './input-moments.js';
import type { LowRank } from './low-rank.js';
import type { LayerPass, PassCost, PassSubject } from './method.js';
import { gptq } from './methods/gptq.js';
import { type Whitener, whitenerOf } from './output-metric.js';
import type { LayerWeights } from './weights/format.js';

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
  readonly draft: Draft;
  readonly weight: Float32Array;
  readonly rank: number;
  readonly whiten: Whitener;
  /** Rounds the weights less a branch. */
  round(lowRank?: LowRank): LayerWeights;
}

/** `products` counts those of the whole weight with the moments. */
export function correctionCost(subject: PassSubject, products: number): PassCost {
  const { inputs, outputs, window } = subject.definition;
  const [depth, { bytes, observing, applying }] = [inputs * tapsOf(window), gptq.cost(subject, gptq.options.parse({}))];
  return { bytes, observing, applying: applying + products * outputs * depth * (Math.min(depth, BLOCK_SIZE) + 2000) };
}

function rounderOf(
  draft: Draft,
  weight: Float32Array,
  blocks: readonly MomentBlock[],
  feedback: boolean,
): Correction['round'] {
  const { grid, definition } = draft;
  const importance = importanceOf(grid, blocks);
  const feedbacks = feedback ? [...feedbacksOf(definition, blocks, FEEDBACK_DAMPING)] : undefined;
  return (lowRank?: LowRank): LayerWeights => {
    const values = weightToRound({ ...draft, lowRank }, weight);
    return roundToGrid(values, grid, fitGrid(values, grid, feedback && grid.bits === 2, importance), feedbacks);
  };
}

export function correctingPass(
  subject: PassSubject,
  { rank, feedback, damping }: Options,
  correct: (correction: Correction) => { integers: LayerWeights; lowRank: LowRank },
): LayerPass {
  const [{ definition }, moments] = [subject, usualMoments(subject)];
  return {
    observe: ({ transformed }) => moments.add(transformed({ padded: true })),
    apply(draft) {
      const weight = finiteWeight(definition);
      const { integers, lowRank } = correct({
        draft,
        weight,
        rank: rankOf(definition, rank ?? draft.lowRank?.right.length(0)),
        whiten: whitenerOf(draft, moments.blocks, damping),
        round: rounderOf(draft, weight, moments.blocks, feedback),
      });
      return { ...draft, integers, lowRank };
    },
  };
}
