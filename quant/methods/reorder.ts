// Sorts a layer's input channels by their largest magnitude, so that a group of weights serves channels of like
// importance (QServe: Lin, Tang, Yang and others, 2024).
import { z } from 'zod';
import { peaksCost, raisePeaks } from '../calibration/input-sample.js';
import { channelMap, whyMappingUnsupported } from '../layer/channel-map.js';
import { withChannelMap } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';

export const reorder: LayerMethod = {
  kind: 'transform',
  options: z.strictObject({}),
  calibrates: true,
  whyUnsupported: whyMappingUnsupported,
  cost: peaksCost,
  begin({ definition: { inputs } }) {
    const peaks = new Float32Array(inputs);
    return {
      observe: ({ transformed }) => raisePeaks(peaks, transformed()),
      apply(state) {
        // Within one group the order changes nothing.
        if ((state.grid.groupSize || inputs) >= inputs) return state;
        return withChannelMap(state, channelMap([...peaks.keys()].sort((a, b) => peaks[b] - peaks[a] || a - b)));
      },
    };
  },
};
