// Static activation grids, one for each run of timesteps. Dynamic programming cuts the timeline where that saves the
// most rounding and clipping error. With one group it is the usual static baseline.
import { z } from 'zod';
import type { GridTable, StaticGrid } from '../activations/quantizer.js';
import { staticQuantizer } from '../activations/static.js';
import { gridOver, HISTOGRAM_BYTES, ValueHistogram } from '../calibration/value-histogram.js';
import { siteOf } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';

const USUAL_TIMESTEPS = 20;

const options = z.strictObject({
  /** The most groups that a layer gets. */
  groups: z.int().min(1).max(1000).default(8),
  /** Whether to search for the range with the least error, or to cover every value. */
  clip: z.boolean().default(true),
  /** The error is |x − rounded x| to this power. */
  power: z.number().min(1).max(8).default(2),
  /** Runs of equal length, in place of the best ones. */
  even: z.boolean().default(false),
});

type Options = z.output<typeof options>;

/**
 * Cuts the steps into at most `most` runs and gives each a grid, for the least sum of errors[step][grid]. Returns
 * each step's run.
 */
export function cheapestRuns(errors: readonly (readonly number[])[], most: number): number[] {
  const steps = errors.length;
  // best[runs][end] covers the steps before `end`, and its last run begins at `start`.
  const best = Array.from({ length: most + 1 }, () =>
    Array.from({ length: steps + 1 }, (_, end) => ({ cost: end === 0 ? 0 : Infinity, start: 0 })),
  );
  for (let end = 1; end <= steps; end++) {
    const sums = errors[0].map(() => 0);
    for (let start = end - 1; start >= 0; start--) {
      for (let grid = 0; grid < sums.length; grid++) sums[grid] += errors[start][grid];
      const own = Math.min(...sums);
      for (let runs = 1; runs <= most; runs++) {
        const cost = best[runs - 1][start].cost + own;
        if (cost <= best[runs][end].cost) best[runs][end] = { cost, start };
      }
    }
  }
  const starts: number[] = [];
  for (let [runs, end] = [most, steps]; end > 0; end = best[runs--][end].start) starts.unshift(best[runs][end].start);
  return errors.map((_, step) => starts.findLastIndex((start) => start <= step));
}

/** Each step is tried on the grids that suit single steps and longer runs, among which a good one for any run lies. */
function chooseRuns(
  histograms: readonly ValueHistogram[],
  bits: number,
  { groups, clip, power, even }: Options,
): number[] {
  const runs = Math.min(groups, histograms.length);
  if (even || runs === 1) return histograms.map((_, step) => Math.floor((step * runs) / histograms.length));
  const candidates: StaticGrid[] = [];
  for (let length = 1; length < 2 * histograms.length; length *= 2) {
    for (let start = 0; start < histograms.length; start += Math.ceil(length / 2)) {
      const merged = ValueHistogram.merged(histograms.slice(start, start + length));
      candidates.push(clip ? merged.bestGrid(bits) : gridOver(merged.range(), bits));
    }
  }
  return cheapestRuns(
    histograms.map((histogram) => candidates.map(histogram.errors(bits, power))),
    runs,
  );
}

export function fitGridTable(
  byTimestep: ReadonlyMap<number, ValueHistogram>,
  bits: number,
  settings: Options,
): GridTable {
  const timesteps = [...byTimestep.keys()].sort((a, b) => a - b);
  const histograms = timesteps.map((timestep) => byTimestep.get(timestep) as ValueHistogram);
  const groups = chooseRuns(histograms, bits, settings);
  const grids = [...new Set(groups)].map((group) => {
    const merged = ValueHistogram.merged(histograms.filter((_, step) => groups[step] === group));
    return settings.clip ? merged.bestGrid(bits, settings.power) : gridOver(merged.range(), bits);
  });
  return { timesteps, groups, grids, interpolate: false };
}

export const timestepGroups: LayerMethod<Options> = {
  kind: 'activations',
  options,
  calibrates: true,
  cost: ({ definition, rows }) => ({
    bytes: USUAL_TIMESTEPS * HISTOGRAM_BYTES,
    observing: 300 * rows * definition.inputs,
    applying: 1e10,
  }),
  begin(_, settings) {
    const byTimestep = new Map<number, ValueHistogram>();
    return {
      observe({ transformed, timesteps }) {
        const input = transformed();
        for (const [sample, timestep] of timesteps.entries()) {
          byTimestep.set(timestep, (byTimestep.get(timestep) ?? new ValueHistogram()).add(input.narrow(0, sample, 1)));
        }
      },
      apply(state) {
        if (byTimestep.size === 0) return state;
        const site = siteOf(state);
        return { ...state, activations: staticQuantizer(site, fitGridTable(byTimestep, site.bits, settings)) };
      },
    };
  },
};
