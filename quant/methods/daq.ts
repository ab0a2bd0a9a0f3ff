// Dynamic activation quantization, from DiffPro (Amin, Afroz, Gharami, Moghadampanah and Nikolopoulos).
import { z } from 'zod';
import { groupedQuantizer, groupedSchema } from '../activations/grouped.js';
import { siteOf } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';

const { groupSize, percentile, phases } = groupedSchema.shape;

const options = z.strictObject({
  groupSize: groupSize.default(128),
  percentile: percentile.default(99.9),
  phases: phases.default([]),
});

export const daq: LayerMethod<z.output<typeof options>> = {
  kind: 'activations',
  options,
  calibrates: false,
  // A percentile of one row is its maximum, and these layers see one row a sample.
  appliesTo: ({ role }) => !['first', 'last', 'time-embedding', 'modulation'].includes(role),
  cost: () => ({ bytes: 0, observing: 0, applying: 0 }),
  begin: (_, settings) => ({
    apply: (state) => ({ ...state, activations: groupedQuantizer(siteOf(state), { kind: 'grouped', ...settings }) }),
  }),
};
