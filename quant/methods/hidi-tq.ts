// HiDi-TQ, from QVD (2024): the time embedding is mostly tiny values, which a uniform grid makes alike at every step.
// It gets a shifted log2 grid, chosen so that neighbouring steps stay distinct.
import { z } from 'zod';
import { toArray } from '../../tensor/layout.js';
import { isPointwise } from '../../tensor/spatial/window.js';
import { concatenated, leastBy, sumOf } from '../../tensor/values.js';
import { decodeLog2, type Log2Grid, log2Quantizer } from '../activations/log2.js';
import { siteOf } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';

/** Doubling the scale only moves k by one, so the scales tried span one octave. */
const SCALES = 20;
const QUANTILES = 20;

const options = z.strictObject({
  /** How many later steps each step is compared with. */
  window: z.int().min(1).max(1000).default(3),
  /** Without the search, the grid is a plain log2 one: no shift, and the largest magnitude as its scale. */
  search: z.boolean().default(true),
});

export function signedLogs(values: Float32Array): Float32Array {
  return values.map((value) => value && Math.sign(value) * Math.abs(Math.log2(Math.abs(value))));
}

function cosine(a: Float32Array, b: Float32Array): number {
  let [cross, first, second] = [0, 0, 0];
  for (let at = 0; at < a.length; at++) {
    cross += a[at] * b[at];
    first += a[at] * a[at];
    second += b[at] * b[at];
  }
  return first * second > 0 ? cross / Math.sqrt(first * second) : 1;
}

/** For each step but the last: how like the next steps' its feature is, from −1 to 1. */
export function tdScores(features: readonly Float32Array[], window: number): number[] {
  const logs = features.map(signedLogs);
  return logs.slice(0, -1).map((own, step) => {
    const later = logs.slice(step + 1, step + 1 + window);
    return sumOf(later, (other) => cosine(own, other)) / later.length;
  });
}

function hidiObjective(features: readonly Float32Array[], grid: Log2Grid, bits: number, window: number): number {
  let error = 0;
  const decoded = features.map((feature) =>
    feature.map((value) => {
      const rounded = decodeLog2(value, grid, bits);
      error += (value - rounded) ** 2;
      return rounded;
    }),
  );
  return error + sumOf(tdScores(decoded, window), (score) => score);
}

/** The plain grid comes first. */
function candidateGrids(features: readonly Float32Array[]): Log2Grid[] {
  const sorted = concatenated(features).toSorted();
  const quantiles = Array.from(
    { length: QUANTILES - 1 },
    (_, at) => sorted[Math.round(((at + 1) / QUANTILES) * (sorted.length - 1))],
  );
  return [0, ...quantiles].flatMap((shift) => {
    const reach = Math.max(1e-30, shift - sorted[0], sorted[sorted.length - 1] - shift);
    return Array.from({ length: SCALES }, (_, at) => ({ scale: Math.fround(reach * 2 ** (at / SCALES)), shift }));
  });
}

export const hidiTq: LayerMethod<z.output<typeof options>> = {
  kind: 'activations',
  options,
  calibrates: true,
  appliesTo: ({ role, window }) => role === 'modulation' && isPointwise(window),
  cost: ({ definition }) => ({ bytes: 0, observing: 0, applying: 1e8 * definition.inputs }),
  begin(_, { window, search }) {
    // Those of the first trajectory, which keeps one condition from step to step.
    const features = new Map<number, Float32Array>();
    return {
      observe({ transformed, timesteps: [timestep] }) {
        if (!features.has(timestep)) features.set(timestep, toArray(transformed().narrow(0, 0, 1)));
      },
      apply(state) {
        if (features.size === 0) return state;
        const [site, steps] = [siteOf(state), [...features.values()]];
        const grids = candidateGrids(steps);
        const grid = search
          ? leastBy(grids, (candidate) => hidiObjective(steps, candidate, site.bits, window))
          : grids[0];
        return { ...state, activations: log2Quantizer(site, grid) };
      },
    };
  },
};
