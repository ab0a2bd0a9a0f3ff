// Round to nearest: the baseline, which needs no data.

import { z } from 'zod';
import { weightCount } from '../../models/layer.js';
import { roundedToNearest } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';

const options = z.strictObject({
  /** Search for the steps with the least squared error, rather than take the smallest that clip nothing. */
  clip: z.boolean().default(false),
});

export const rtn: LayerMethod<z.output<typeof options>> = {
  kind: 'weights',
  options,
  calibrates: false,
  cost: ({ definition }) => ({ bytes: 0, observing: 0, applying: 1000 * weightCount(definition) }),
  begin: (_, { clip }) => ({ apply: (state) => roundedToNearest(state, undefined, clip) }),
};
