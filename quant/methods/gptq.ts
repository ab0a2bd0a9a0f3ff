// GPTQ (Frantar, Ashkboos, Hoefler and Alistarh, 2023): each column's rounding error is made up by the columns after it.

import { z } from 'zod';
import { fitGrid, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import { BLOCK_SIZE, channelRanges, InputMoments, SAMPLED_ROWS } from '../calibration/hessian.js';
import { feedbacksOf, importanceOf } from '../fitting/error-feedback.js';
import { weightToRound } from '../layer/layer-state.js';
import type { LayerInfo, LayerMethod } from '../method.js';

const ROWS_PER_COLUMN = 4;

const options = z.strictObject({
  /** Added to the diagonal of the Hessian, as a share of its mean. */
  damping: z.number().min(0).max(100).default(0.01),
  /** Round the columns with the strongest inputs first, while many others are left to make up for them. */
  reorder: z.boolean().default(true),
  /**
   * Search for the steps with the least weighted error, rather than take the smallest that clip nothing. Clipping
   * shrinks a layer's output, which sampling magnifies, so by default only 2-bit codes do it.
   */
  clip: z.boolean().optional(),
  /** Wider layers are cut into independent blocks of columns, which bounds time and memory. */
  blockSize: z.int().min(1).max(32768).default(BLOCK_SIZE),
});

type Options = z.output<typeof options>;

function plan({ definition, rows }: LayerInfo, { blockSize }: Options): { sizes: number[]; sampledRows: number } {
  const sizes = channelRanges(definition, blockSize).map(({ channels }) => channels * tapsOf(definition.window));
  return { sizes, sampledRows: Math.min(rows, Math.max(SAMPLED_ROWS, ROWS_PER_COLUMN * sizes[0])) };
}

export const gptq: LayerMethod<Options> = {
  kind: 'weights',
  options,
  calibrates: true,

  cost(subject, settings) {
    const { sizes, sampledRows } = plan(subject, settings);
    const total = (power: number): number => sizes.reduce((sum, size) => sum + size ** power, 0);
    const { outputs } = subject.definition;
    return {
      bytes: Float32Array.BYTES_PER_ELEMENT * total(2),
      observing: sampledRows * (0.7 * total(2) + 300 * total(1)),
      applying: total(3) / 4 + (outputs + 3000) * total(2) + 2000 * outputs * total(1),
    };
  },

  begin(subject, settings) {
    const { definition, rows } = subject;
    const share = plan(subject, settings).sampledRows / rows;
    const moments = new InputMoments(definition, channelRanges(definition, settings.blockSize), share);

    return {
      observe: ({ transformed }) => moments.add(transformed({ padded: true })),
      release: () => moments.release(),
      apply(state) {
        const importance = importanceOf(state.grid, moments.blocks);
        const weight = weightToRound(state);
        const steps = fitGrid(weight, state.grid, settings.clip ?? state.grid.bits === 2, importance);
        const feedbacks = feedbacksOf(definition, moments.blocks, settings.damping, settings.reorder);
        return { ...state, integers: roundToGrid(weight, state.grid, steps, feedbacks) };
      },
    };
  },
};
