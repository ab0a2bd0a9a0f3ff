// ODLRI (Cho, Kim, Jeon, Lee, Lee and No, 2025) inside CALDERA (Saha, Sagan, Srivastava, Goldsmith and Pilanci, 2024): the
// codes and a low-rank branch are fitted in turn, each to what the other misses. The branch starts on the weights that
// meet the largest inputs, and keeps that role.
import { z } from 'zod';
import { binary } from '../../tensor/elementwise.js';
import { lasting, transposed } from '../../tensor/layout.js';
import { truncatedSvd } from '../../tensor/linalg/svd.js';
import { scope } from '../../tensor/memory.js';
import { reduce } from '../../tensor/reduction.js';
import { Tensor } from '../../tensor/tensor.js';
import { largestOf, leastBy, sumOf } from '../../tensor/values.js';
import { type Correction, correctingPass, correctionCost, correctionOptions } from '../fitting/corrected-rounding.js';
import { BranchProblem, missedBy } from '../fitting/low-rank-fitting.js';
import type { Whitener } from '../fitting/output-metric.js';
import { fromNibbles, nibbleBranch, roundedToStorage, toNibbles } from '../layer/low-rank.js';
import type { LowRank } from '../layer/pooled-low-rank.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import type { LayerMethod } from '../method.js';

const RANK_PER_OUTLIER = 16;
/** What the other columns count for at the start, as a share of the outliers' energy. They get the spare ranks. */
const OTHERS_SHARE = 1e-6;
const NIBBLE_ROUNDS = 10;
const COLUMNS_AT_ONCE = 256;

const options = correctionOptions.extend({
  feedback: correctionOptions.shape.feedback.default(true),
  damping: correctionOptions.shape.damping.default(0.01),
  /** What the branch holds before the first rounding. `zero` is plain CALDERA. */
  start: z.enum(['outliers', 'zero', 'weights']).default('outliers'),
  /** The columns that count as outliers: by default a sixteenth of the rank, and at most the rank. */
  outliers: z.int().min(1).max(4096).optional(),
  factorBits: z.literal([4, 16]).default(4),
  rounds: z.int().min(1).max(1000).default(15),
});

type Options = z.output<typeof options>;

/** The diagonal of H before any transform, which would flatten it. */
function columnEnergies(whiten: Whitener, depth: number): Float32Array {
  const energies = new Float32Array(depth);
  for (let first = 0; first < depth; first += COLUMNS_AT_ONCE) {
    scope(() => {
      const units = Tensor.zeros([Math.min(COLUMNS_AT_ONCE, depth - first), depth]);
      for (let row = 0; row < units.length(0); row++) units.data[row * depth + first + row] = 1;
      const rows = whiten(units);
      energies.set(reduce('sum', binary('mul', rows, rows), [1]).data, first);
    });
  }
  return energies;
}

/** With no more outliers than ranks their columns are kept whole, so their moments with each other do not matter. */
export function outlierStart(
  weight: Tensor,
  energies: Float32Array,
  { rank, outliers }: { rank: number; outliers: number },
  othersShare = OTHERS_SHARE,
): LowRank {
  const chosen = largestOf(energies, Math.min(rank, outliers));
  const floor = (othersShare * sumOf(chosen, (column) => energies[column])) / chosen.length;
  const roots = energies.map((energy, column) => Math.sqrt(floor + (chosen.includes(column) ? energy : 0)));
  return scope(() => {
    const { left, right } = truncatedSvd(binary('mul', weight, Tensor.of(roots)), rank);
    return { left, right: lasting(binary('mul', right, Tensor.of(roots.map((root) => root && 1 / root)))) };
  });
}

/** Each factor in turn is solved for and rounded. That need not lower the error, so the best pair is kept. */
function inNibbles(problem: BranchProblem, start: LowRank): LowRank {
  let right = toNibbles(start.right);
  const pairs = Array.from({ length: NIBBLE_ROUNDS + 1 }, () => {
    const pair = { left: toNibbles(transposed(problem.bestLeft(fromNibbles(right)))), right };
    right = toNibbles(problem.bestRight(transposed(fromNibbles(pair.left))));
    return pair;
  });
  const best = leastBy(pairs, (pair) =>
    problem.errorOf({ left: transposed(fromNibbles(pair.left)), right: fromNibbles(pair.right) }),
  );
  return nibbleBranch(best.left, best.right);
}

function firstBranch({ state, weight, rank, whiten }: Correction, settings: Options): LowRank | undefined {
  const matrix = weightMatrix(state.definition, weight);
  if (settings.start === 'zero') return undefined;
  if (settings.start === 'weights') return new BranchProblem(matrix, whiten).solve(rank);
  const { outliers = Math.max(1, Math.round(rank / RANK_PER_OUTLIER)) } = settings;
  return outlierStart(matrix, columnEnergies(whiten, matrix.length(1)), { rank, outliers });
}

export const odlri: LayerMethod<Options> = {
  kind: 'weights',
  options,
  calibrates: true,
  cost: (subject, { rounds }) => correctionCost(subject, 4 * rounds),
  begin: (subject, settings) =>
    correctingPass(subject, settings, (correction) => {
      const { state, weight, rank, whiten, round } = correction;
      const refitted = (branch: LowRank | undefined) => {
        const integers = round(branch);
        const problem = new BranchProblem(missedBy(integers, state, weight), whiten);
        const exact = problem.solve(rank);
        const lowRank = settings.factorBits === 4 ? inNibbles(problem, exact) : roundedToStorage(exact);
        return { integers, lowRank, error: problem.errorOf(lowRank) };
      };
      let last = refitted(firstBranch(correction, settings));
      let best = last;
      for (let turn = 1; turn < settings.rounds; turn++) {
        last = refitted(last.lowRank);
        if (last.error < best.error) best = last;
      }
      return best;
    }),
};
