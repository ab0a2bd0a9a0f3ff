// Rounds only a layer's weights. That doubles its work, so it suits layers that see one row a sample, as modulation does.
import { z } from 'zod';
import { unroundedQuantizer } from '../activations/unrounded.js';
import { siteOf } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';

export const unrounded: LayerMethod<object> = {
  kind: 'activations',
  options: z.strictObject({}),
  calibrates: false,
  cost: () => ({ bytes: 0, observing: 0, applying: 0 }),
  begin: () => ({ apply: (state) => ({ ...state, activations: unroundedQuantizer(siteOf(state)) }) }),
};
