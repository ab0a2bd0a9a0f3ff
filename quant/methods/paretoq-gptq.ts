// ParetoQ's grids from a better start than the paper's: each row's scale has the least error, and the weights are rounded
// with GPTQ's error feedback. Training then has far less to win back.

import { z } from 'zod';
import { scope } from '../../tensor/memory.js';
import { dequantize, type Feedback } from '../../tensor/quantized/integer-matrix.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { usualMoments } from '../calibration/hessian.js';
import { feedbacksOf, importanceOf } from '../fitting/error-feedback.js';
import { weightToRound } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';
import { ClippedLevels, rowsOfWeights } from '../training/trainable/clipped-levels.js';
import { beforeRounding, ungrouped } from '../training/trainable/formats.js';
import { leaning } from '../training/trainable/weights.js';
import { type Ladder, nearestCode } from '../weights/levels.js';
import { gptq } from './gptq.js';
import { paretoq, paretoRule } from './paretoq.js';

/** The feedback from earlier batches of this many columns is one matrix product. */
const BATCH = 32;

const options = z.strictObject({
  /** Added to the diagonal of the Hessian, as a share of its mean. */
  damping: z.number().min(0).max(100).default(0.003),
});

/** Replaces the weights in the feedback's columns by their levels. */
function roundWithFeedback(weights: Float32Array, units: Float32Array, ladder: Ladder, feedback: Feedback): void {
  const { order, matrix } = feedback;
  const [rows, size, depth] = [units.length, order.length, weights.length / units.length];
  const errors = new Float32Array(rows * size);
  for (let first = 0; first < size; first += BATCH) {
    scope(() => {
      const count = Math.min(BATCH, size - first);
      const shares = Tensor.of(matrix, [size, size]).narrow(0, first, count).narrow(1, 0, first);
      const earlier = first
        ? convolve(Tensor.of(errors, [rows, size]).narrow(1, 0, first), shares)
        : Tensor.zeros([rows, count]);
      for (const [row, unit] of units.entries()) {
        for (let turn = first; turn < first + count; turn++) {
          const at = row * depth + order[turn];
          let target = weights[at] + earlier.data[row * count + turn - first];
          for (let other = first; other < turn; other++)
            target += matrix[turn * size + other] * errors[row * size + other];
          const level = (ladder.lowest + ladder.spacing * nearestCode(unit && target / unit, ladder)) * unit;
          errors[row * size + turn] = weights[at] - level;
          weights[at] = level;
        }
      }
    });
  }
}

export const paretoqGptq: LayerMethod<z.output<typeof options>> = {
  kind: 'weights',
  options,
  calibrates: true,
  formatBits: paretoq.formatBits,
  cost: (subject) => gptq.cost(subject, gptq.options.parse({})),

  begin(subject, { damping }) {
    const moments = usualMoments(subject);
    return {
      observe: ({ transformed }) => moments.add(transformed({ padded: true })),
      apply(given) {
        const state = ungrouped(given);
        const [{ grid }, weights] = [state, weightToRound(state).slice()];
        const importance = importanceOf(grid, moments.blocks);
        const levels = new ClippedLevels(grid, paretoRule(grid));
        const alphas = Float32Array.from(rowsOfWeights(weights, grid), (row) => levels.bestAlpha(row, importance));
        for (const feedback of feedbacksOf(subject.definition, moments.blocks, damping)) {
          roundWithFeedback(weights, levels.unitsOf(alphas), levels.ladder, feedback);
        }
        return { ...state, integers: levels.encode(weights, alphas) };
      },
    };
  },

  form(definition, parts, rates) {
    const { grid, weights } = beforeRounding(definition, parts);
    const [rule, units] = [paretoRule(grid), parts.integers.scales];
    const [levels, rounded] = [new ClippedLevels(grid, rule), dequantize(parts.integers)];
    const stepAt = (at: number): number => units[Math.floor(at / weights.length(1))] * levels.ladder.spacing;
    weights.data.set(weights.data.map((exact, at) => leaning(exact, rounded[at], stepAt(at))));
    return levels.form(
      weights,
      units.map((unit) => unit / rule.unit),
      rates,
    );
  },
};
