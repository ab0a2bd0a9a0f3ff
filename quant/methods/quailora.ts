// QuAILoRA (Lawton, Padmakumar, Gaspers and others, 2024): a rounded layer's adapter starts where it cancels as much of
// the layer's output error as its rank allows. The codes are never revised, and `lora` goes on to train the adapter.
import { z } from 'zod';
import { truncatedSvd } from '../../tensor/linalg/svd.js';
import { correctingPass, correctionCost, correctionOptions } from '../fitting/corrected-rounding.js';
import { BranchProblem, missedBy } from '../fitting/low-rank-fitting.js';
import { roundedToStorage } from '../layer/low-rank.js';
import type { LowRank } from '../layer/pooled-low-rank.js';
import type { LayerMethod } from '../method.js';

const options = correctionOptions.extend({
  feedback: correctionOptions.shape.feedback.default(false),
  damping: correctionOptions.shape.damping.default(1e-6),
  /** Of alternating least squares. With 0 the branch is the error's SVD, which ignores the inputs. */
  rounds: z.int().min(0).max(1000).default(20),
  /** Takes the optimum, which the rounds only approach and may stall short of. */
  exact: z.boolean().default(false),
});

export function alternated(problem: BranchProblem, rank: number, rounds: number): LowRank {
  let { left, right } = truncatedSvd(problem.target, rank);
  for (let round = 0; round < rounds; round++) {
    left = problem.bestLeft(right);
    right = problem.bestRight(left);
  }
  return { left, right };
}

export const quailora: LayerMethod<z.output<typeof options>> = {
  kind: 'weights',
  options,
  calibrates: true,
  cost: (subject) => correctionCost(subject, 2),
  begin: (subject, settings) =>
    correctingPass(subject, settings, ({ state, weight, rank, whiten, round }) => {
      const integers = round(state.lowRank);
      const problem = new BranchProblem(missedBy(integers, state, weight), whiten);
      const factors = settings.exact ? problem.solve(rank) : alternated(problem, rank, settings.rounds);
      return { integers, lowRank: roundedToStorage(factors) };
    }),
};
