// MoBiQuant's nested slices (Wang, Kim, Han and others), without training: one file that runs at any whole width.
import { z } from 'zod';
import { weightToRound, withPrecision } from '../layer/layer-state.js';
import { groupSizeSchema } from '../layer/quantized-layer.js';
import type { LayerMethod } from '../method.js';
import { roundingCost, WHOLE_WIDTHS } from '../training/trainable/formats.js';
import { gridsOver, runRanges, SLICE_BITS, sliceUp, sliceWeights } from '../weights/slices.js';

const options = z.strictObject({
  /** In place of the recipe's, which depends on the width. With 0, a row is one group. */
  groupSize: groupSizeSchema.default(128),
});

export const slices: LayerMethod<z.output<typeof options>> = {
  kind: 'weights',
  options,
  calibrates: false,
  formatBits: WHOLE_WIDTHS.filter((bits) => bits >= SLICE_BITS),
  cost: roundingCost,
  begin: (_, { groupSize }) => ({
    apply(given) {
      const state = withPrecision(given, { groupSize });
      const [{ grid }, weights] = [state, weightToRound(state)];
      return { ...state, integers: sliceWeights(sliceUp(weights, grid, gridsOver(...runRanges(weights, grid))), grid) };
    },
  }),
};
