// HiDi-TQ, from QVD (2024): the time embedding is mostly tiny values, which a uniform grid makes alike at every step.
// It gets a shifted log2 grid. That is coarse for large values however many bits it has, so a layer whose features do
// not crowd around one value keeps the grid that it had.
import { z } from 'zod';
import { duringCall } from '../../models/call.js';
import { lasting, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { isPointwise } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { concatenated, leastBy, sumOf } from '../../tensor/values.js';
import { decodeLog2, type Log2Grid, log2Quantizer } from '../activations/log2.js';
import type { ActivationQuantizer } from '../activations/quantizer.js';
import { siteOf } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';
import { withPaperForm } from '../paper-form.js';
import { meanSquaredError } from '../training/losses.js';

/** Doubling the scale only moves k by one, so the scales tried span one octave. */
const SCALES = 20;
const QUANTILES = 20;

/** A log2 grid takes several products, so it must leave no more than this share of the other grid's error. */
const WORTHWHILE = 0.5;
const CHECKED_TRAJECTORIES = 8;

const options = z.strictObject({
  /** `paper` adds TDScore to the squared error, and gives every layer a log2 grid, whatever it had before. */
  score: z.enum(['error', 'paper']).default('error'),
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

/** Without a window, it is the squared error alone. */
function hidiObjective(features: readonly Float32Array[], grid: Log2Grid, bits: number, window?: number): number {
  let error = 0;
  const decoded = features.map((feature) =>
    feature.map((value) => {
      const rounded = decodeLog2(value, grid, bits);
      error += (value - rounded) ** 2;
      return rounded;
    }),
  );
  return window ? error + sumOf(tdScores(decoded, window), (score) => score) : error;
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

function errorOf(quantizer: ActivationQuantizer, seen: ReadonlyMap<number, Tensor>): number {
  return sumOf([...seen], ([timestep, x]) =>
    duringCall({ timesteps: Tensor.of([timestep]) }, () =>
      scope(() => meanSquaredError(quantizer.simulate(x), x).data[0]),
    ),
  );
}

export const hidiTq: LayerMethod<z.output<typeof options>> = {
  kind: 'activations',
  options: withPaperForm(options, { score: 'paper' }, ['window', 'search']),
  calibrates: true,
  appliesTo: ({ role, window }) => role === 'modulation' && isPointwise(window),
  cost: ({ definition }) => ({ bytes: 0, observing: 0, applying: 1e8 * definition.inputs }),
  begin(_, { score, window, search }) {
    // By timestep, those of the first few trajectories.
    const seen = new Map<number, Tensor>();
    return {
      observe({ transformed, timesteps: [timestep] }) {
        if (seen.has(timestep)) return;
        const input = transformed();
        seen.set(timestep, lasting(input.narrow(0, 0, Math.min(CHECKED_TRAJECTORIES, input.length(0)))));
      },
      apply(state) {
        if (seen.size === 0) return state;
        // One trajectory keeps one condition from step to step.
        const [site, steps] = [siteOf(state), [...seen.values()].map((rows) => toArray(rows.narrow(0, 0, 1)))];
        const grid = leastBy(candidateGrids(steps).slice(0, search ? undefined : 1), (candidate) =>
          hidiObjective(steps, candidate, site.bits, score === 'paper' ? window : undefined),
        );
        const activations = log2Quantizer(site, grid);
        const gains = (): boolean => errorOf(activations, seen) < WORTHWHILE * errorOf(state.activations, seen);
        return score === 'paper' || gains() ? { ...state, activations } : state;
      },
    };
  },
};
