// SCRI, from QVD (2024): after a norm, narrow channels are widened so that each spans more of the grid that all share.
// The kernel multiplies the factors into the norm's gain and modulation once a sample, so they cost a token nothing.

import { z } from 'zod';
import { scope } from '../../tensor/memory.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { leastBy } from '../../tensor/values.js';
import { staticQuantizer } from '../activations/static.js';
import { InputSample, SMALLEST_PEAK, trialCost } from '../calibration/input-sample.js';
import { ValueHistogram } from '../calibration/value-histogram.js';
import { forInputs } from '../layer/input-transform.js';
import { finiteWeight, type LayerState, roundedToNearest, siteOf } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';

const options = z.strictObject({
  /** How many thresholds are tried, from the narrowest channel's peak to the widest's. */
  thresholds: z.int().min(2).max(1000).default(20),
  /** The kind of grid to try them with. `static` is for a recipe that goes on to `timestep-groups`. */
  activations: z.enum(['static', 'dynamic']).default('static'),
});

export function scriScales(peaks: Float32Array, threshold: number): Float32Array {
  return peaks.map((peak) => Math.min(1, Math.max(SMALLEST_PEAK, peak) / threshold));
}

function withStaticGrid(state: LayerState, sample: InputSample): LayerState {
  const [site, transform] = [siteOf(state), forInputs(state.definition, state)];
  const grid = scope(() =>
    new ValueHistogram().add(applyPrologue(sample.stacked(), { transform })).bestGrid(site.bits),
  );
  return {
    ...state,
    activations: staticQuantizer(site, { timesteps: [0], groups: [0], grids: [grid], interpolate: false }),
  };
}

export const scri: LayerMethod<z.output<typeof options>> = {
  kind: 'transform',
  options,
  calibrates: true,
  cost: (subject, { thresholds }) => trialCost(subject, thresholds),
  begin(subject, { thresholds, activations }) {
    const sample = new InputSample(subject);
    return {
      observe({ prologue: { norm, activation = 'none' }, plain }) {
        if (norm && activation === 'none') sample.add(plain());
      },
      apply(state) {
        if (sample.isEmpty) return state;
        const weight = finiteWeight(state.definition);
        const errorOf = sample.trial(weight);
        const sorted = sample.peaks.map((peak) => Math.max(SMALLEST_PEAK, peak)).sort();
        const [least, most] = [sorted[0], sorted[sorted.length - 1]];
        // The lowest threshold widens nothing, so the layer as it is stands for it, with any factors of an earlier pass.
        const widened = Array.from({ length: thresholds - 1 }, (_, at) => ({
          ...state,
          divisors: scriScales(sample.peaks, least * (most / least) ** ((at + 1) / (thresholds - 1))),
        }));
        return leastBy([state, ...widened], (candidate) =>
          errorOf(roundedToNearest(activations === 'static' ? withStaticGrid(candidate, sample) : candidate, weight)),
        );
      },
    };
  },
};
