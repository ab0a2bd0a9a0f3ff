import { UserError } from '../errors.js';
import { roundHalfEven } from '../tensor/values.js';
import type { SchedulerConfig, Spacing } from './config.js';
import { alphaBars, lambda, levelOfAlphaBar, levelOfNoiseRatio, linspace, type NoiseLevel } from './schedule.js';
import { SIGMA_CURVES, type SigmaCurve } from './sigmas.js';

export interface TimeGrid {
  /** The timestep that the denoiser is told at the start of each step. Euler's may be fractional. */
  readonly timesteps: readonly number[];
  /** The noise level at the start of each step, then the level of the result. */
  readonly levels: readonly NoiseLevel[];
}

export interface GridOptions {
  readonly steps: number;
  readonly spacing: Spacing;
  /** Present if a curve places the levels, and the timesteps follow from those. */
  readonly curve?: SigmaCurve;
  /** Whether the last step removes all noise, or stops at the level of timestep 0. */
  readonly endsClean: boolean;
  /** Whole, falling timesteps to visit in place of spaced ones. */
  readonly chosen?: readonly number[];
}

/** Stands in for a terminal ᾱ of 0 wherever a solver divides by α. The value is diffusers'. */
const TERMINAL_ALPHA_BAR = 2 ** -24;

/** The grid of DDIM, DDPM and PLMS: a subset of the training timesteps. */
export function discreteGrid(config: SchedulerConfig, options: GridOptions, dividesByAlpha: boolean): TimeGrid {
  const table = dividesByAlpha ? positiveAlphaBars(config) : alphaBars(config);
  const timesteps = options.chosen ?? fitRange(spacedTimesteps(config, options).map(roundHalfEven), table.length);
  const levels = timesteps.map((t) => levelOfAlphaBar(table[t]));
  return { timesteps, levels: [...levels, levelOfAlphaBar(options.endsClean ? 1 : table[0])] };
}

/** The timesteps of LCM and TCD, among those that they were distilled on. More steps than those get a finer set. */
export function consistencyTimesteps(config: SchedulerConfig, steps: number): number[] {
  const total = config.num_train_timesteps;
  const distilled = Math.min(Math.max(config.original_inference_steps, steps), total);
  const stride = Math.floor(total / distilled);
  return Array.from({ length: steps }, (_, i) => (distilled - Math.floor(i * (distilled / steps))) * stride - 1);
}

/** Euler's grid may fall between training timesteps, and a curve spans only the spaced grid. */
export function eulerGrid(config: SchedulerConfig, options: GridOptions): TimeGrid {
  const table = noiseRatios(config);
  const spaced = spacedTimesteps(config, options);
  const timesteps = options.spacing === 'linspace' ? spaced.map(Math.fround) : fitRange(spaced, table.length);
  const ratios = timesteps.map((t) => interpolate(table, t));
  if (!options.curve) return gridOfRatios(timesteps, ratios, table, options);
  const curved = curvedRatios(config, options.curve, ratios[0], ratios[ratios.length - 1], options.steps);
  return gridOfRatios(timestepsOfRatios(table, curved).map(Math.fround), curved, table, options);
}

/** The DPM-Solver grids count the end of the last step as one of their points, and may skip the noisiest levels. */
export function dpmGrid(config: SchedulerConfig, options: GridOptions, multistep: boolean): TimeGrid {
  const { steps, spacing, curve } = options;
  const table = noiseRatios(config);
  if (curve) {
    const ratios = curvedRatios(config, curve, table[table.length - 1], table[0], steps);
    // diffusers truncates the timesteps of two curves, and its multistep class those of any on the cosine schedule.
    const truncates =
      curve === 'exponential' || curve === 'beta' || (multistep && config.beta_schedule === 'squaredcos_cap_v2');
    const toWhole = truncates ? Math.floor : roundHalfEven;
    return gridOfRatios(timestepsOfRatios(table, ratios).map(toWhole), ratios, table, options);
  }
  const lambdaMin = config.lambda_min_clipped ?? -Infinity;
  const usable = table.filter((ratio) => lambda(levelOfNoiseRatio(ratio)) >= lambdaMin).length;
  if (usable === 0) throw new UserError(`The scheduler config's lambda_min_clipped = ${lambdaMin} leaves no timestep`);
  const spaced =
    spacing === 'trailing'
      ? trailingTimesteps(usable, table.length / steps, steps)
      : spacedTimesteps({ ...config, num_train_timesteps: usable }, { spacing, steps: steps + 1 }).slice(0, -1);
  const timesteps = fitRange(spaced.map(roundHalfEven), Math.max(usable, steps));
  const ratios = timesteps.map((t) => table[t]);
  return gridOfRatios(timesteps, ratios, table, options);
}

/** For UniPC and DEIS: as the DPM solvers', but it skips no level, and on a curve it can stop at the last level. */
export function unipcGrid(config: SchedulerConfig, options: GridOptions): TimeGrid {
  const { timesteps, levels } = dpmGrid({ ...config, lambda_min_clipped: undefined }, options, false);
  return {
    timesteps,
    levels: options.curve && !options.endsClean ? levels.with(-1, levels[options.steps - 1]) : levels,
  };
}

/** Chosen timesteps, for a solver that works with σ/α. */
export function chosenGrid(config: SchedulerConfig, chosen: readonly number[], options: GridOptions): TimeGrid {
  const table = noiseRatios(config);
  return gridOfRatios(
    [...chosen],
    chosen.map((t) => table[t]),
    table,
    options,
  );
}

/** The timestep, which may be fractional, at which the schedule has this level. */
export function timestepOfLevel(config: SchedulerConfig, { alpha, sigma }: NoiseLevel): number {
  return timestepsOfRatios(noiseRatios(config), [sigma / alpha])[0];
}

/** The three spacings of Lin et al. (2024), in falling order. */
function spacedTimesteps(config: SchedulerConfig, { spacing, steps }: { spacing: Spacing; steps: number }): number[] {
  const total = config.num_train_timesteps;
  switch (spacing) {
    case 'linspace':
      return linspace(0, total - 1, steps).reverse();
    case 'leading':
      return Array.from({ length: steps }, (_, i) => (steps - 1 - i) * Math.floor(total / steps) + config.steps_offset);
    case 'trailing':
      return trailingTimesteps(total, total / steps, steps);
  }
}

function trailingTimesteps(end: number, stride: number, steps: number): number[] {
  // NumPy's arange takes its stride from its first two values, and that rounding error decides ties.
  const delta = end - stride - end;
  return Array.from({ length: steps }, (_, i) => roundHalfEven(end + i * delta) - 1);
}

/** Makes whole timesteps distinct and within [0, total). A grid that already is stays as it is. */
function fitRange(timesteps: number[], total: number): number[] {
  let previous = total;
  return timesteps.map((t, i) => {
    previous = Math.max(Math.min(t, previous - 1), timesteps.length - 1 - i);
    return previous;
  });
}

function positiveAlphaBars(config: SchedulerConfig): Float32Array {
  return alphaBars(config).map((alphaBar) => alphaBar || TERMINAL_ALPHA_BAR);
}

/** σ/α at every training timestep. */
function noiseRatios(config: SchedulerConfig): Float32Array {
  return positiveAlphaBars(config).map((alphaBar) => Math.sqrt(Math.fround(Math.fround(1 - alphaBar) / alphaBar)));
}

function interpolate(table: Float32Array, t: number): number {
  const below = Math.floor(t);
  return table[below] + (t - below) * (table[Math.ceil(t)] - table[below]);
}

function curvedRatios(
  config: SchedulerConfig,
  curve: SigmaCurve,
  largest: number,
  smallest: number,
  steps: number,
): number[] {
  const first = config.sigma_max ?? largest;
  const last = config.sigma_min ?? smallest;
  if (steps > 1 && first <= last) {
    throw new UserError(`The scheduler config's sigma_min (${last}) must be below its sigma_max (${first})`);
  }
  return SIGMA_CURVES[curve](first, last, steps);
}

/** Inverts the table, linearly in the logarithm. */
function timestepsOfRatios(table: Float32Array, ratios: number[]): number[] {
  const logs = table.map(Math.log);
  return ratios.map(Math.log).map((log) => {
    let below = logs.length - 2;
    while (below > 0 && logs[below] > log) below--;
    const fraction = (log - logs[below]) / (logs[below + 1] - logs[below]);
    return below + Math.min(Math.max(fraction, 0), 1);
  });
}

function gridOfRatios(timesteps: number[], ratios: number[], table: Float32Array, options: GridOptions): TimeGrid {
  return { timesteps, levels: [...ratios.map(Math.fround), options.endsClean ? 0 : table[0]].map(levelOfNoiseRatio) };
}
