// Sorts a layer's input channels by their largest magnitude, so that a group of weights serves channels of like
// importance (QServe: Lin, Tang, Yang and others, 2024).
import { z } from 'zod';
import { channelMap, mappingObjection } from '../channel-map.js';
import { withChannelMap } from '../draft.js';
import { peaksCost, raisePeaks } from '../input-sample.js';
import type { LayerMethod } from '../method.js';

export const reorder: LayerMethod = {
  kind: 'transform',
  options: z.strictObject({}),
  calibrates: true,
  objection: mappingObjection,
  cost: peaksCost,
  begin({ definition: { inputs } }) {
    const peaks = new Float32Array(inputs);
    return {
      observe: ({ transformed }) => raisePeaks(peaks, transformed()),
      apply(draft) {
        // Within one group the order changes nothing.
        if ((draft.grid.groupSize || inputs) >= inputs) return draft;
        return withChannelMap(draft, channelMap([...peaks.keys()].sort((a, b) => peaks[b] - peaks[a] || a - b)));
      },
    };
  },
};
