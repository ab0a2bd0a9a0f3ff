// Round to nearest: the baseline, which needs no data.
import { z } from 'zod';
import { fitGrid, roundToGrid } from '../../tensor/integer-matrix.js';
import { tapsOf } from '../../tensor/window.js';
import type { Method } from '../method.js';

const options = z.strictObject({
  /** Search for the steps with the least squared error, rather than take the smallest that clip nothing. */
  clip: z.boolean().default(false),
});

export const rtn: Method<z.output<typeof options>> = {
  options,
  rounds: true,
  calibrates: false,
  cost: ({ definition: { inputs, outputs, window } }) => ({
    bytes: 0,
    observing: 0,
    applying: 1000 * inputs * outputs * tapsOf(window),
  }),
  begin: (_, { clip }) => ({
    apply(draft) {
      draft.integers = roundToGrid(draft.weight, draft.grid, fitGrid(draft.weight, draft.grid, clip));
    },
  }),
};
