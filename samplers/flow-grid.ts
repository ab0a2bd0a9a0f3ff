// Flow matching (Lipman et al., 2023) with the shifted levels of Esser et al. (2024): x = (1 − σ)·x₀ + σ·ε, and the
// denoiser is told σ times the number of training timesteps.
import { UserError } from '../errors.js';
import type { SchedulerConfig } from './config.js';
import type { GridOptions, TimeGrid } from './grid.js';
import { linspace, type NoiseLevel } from './schedule.js';

/** λ is infinite at pure noise, so UniPC starts just short of it. The value is diffusers'. */
const NOISIEST = 1 - 1e-6;

function levelsOf(sigmas: readonly number[]): NoiseLevel[] {
  return sigmas.map(Math.fround).map((sigma) => ({ alpha: 1 - sigma, sigma }));
}

function shifted(shift: number, sigma: number): number {
  return (shift * sigma) / (1 + (shift - 1) * sigma);
}

/** FLUX.1's μ lies on the line through the config's two sizes. */
function muBySize(config: SchedulerConfig, tokens: number): number {
  const { base_image_seq_len: small = 256, max_image_seq_len: large = 4096 } = config;
  const { base_shift: low = 0.5, max_shift: high = 1.15 } = config;
  return low + ((high - low) * (tokens - small)) / (large - small);
}

/** FLUX.2's μ lies between two lines that its authors fitted, for 10 steps and for 200. Large images take the second. */
function muBySizeAndSteps(tokens: number, steps: number): number {
  const [few, many] = [8.73809524e-5 * tokens + 1.89833333, 1.6927e-4 * tokens + 0.45666666];
  return tokens > 4300 ? many : many + ((few - many) * (200 - steps)) / 190;
}

function shiftOf(config: SchedulerConfig, steps: number): number {
  if (!config.use_dynamic_shifting) return config.flow_shift;
  const { shiftsBy, tokens } = config._pipeline ?? {};
  if (!tokens) throw new UserError("The scheduler config has use_dynamic_shifting, which this model's pipeline lacks");
  const mu = shiftsBy === 'size' ? muBySize(config, tokens) : muBySizeAndSteps(tokens, steps);
  const shift = config.time_shift_type === 'linear' ? mu : Math.exp(mu);
  if (shift > 0 && shift < Infinity) return shift;
  throw new UserError(`The scheduler config's base_shift and max_shift give a shift of ${shift} at this size`);
}

/** Before the shift. Some pipelines space the levels from 1 to 1/steps, in place of the scheduler's `own`. */
function levelsBefore(config: SchedulerConfig, solver: 'euler' | 'unipc', own: number[]): number[] {
  return config._pipeline?.evenLevels.includes(solver) ? linspace(1, 1 / own.length, own.length) : own;
}

/** diffusers shifts the lowest level twice. */
export function flowEulerGrid(config: SchedulerConfig, { steps, chosen }: GridOptions): TimeGrid {
  const total = config.num_train_timesteps;
  const shift = shiftOf(config, steps);
  const even = levelsBefore(config, 'euler', linspace(1, shifted(shift, 1 / total), steps));
  const sigmas = chosen?.map((t) => t / total) ?? even.map((sigma) => shifted(shift, sigma));
  const timesteps = chosen ?? sigmas.map((sigma) => Math.fround(Math.fround(sigma) * total));
  return { timesteps, levels: levelsOf([...sigmas, 0]) };
}

/** Its timesteps are cut to whole numbers, and its levels are not. */
export function flowUnipcGrid(config: SchedulerConfig, { steps, chosen, endsClean }: GridOptions): TimeGrid {
  const total = config.num_train_timesteps;
  const shift = shiftOf(config, steps);
  const even = levelsBefore(config, 'unipc', linspace(1, 1 / total, steps + 1).slice(0, -1));
  const spaced = even.map((sigma) => shifted(shift, sigma));
  const sigmas = (chosen?.map((t) => t / total) ?? spaced).map((sigma) => Math.min(sigma, NOISIEST));
  const timesteps = chosen ?? sigmas.map((sigma) => Math.floor(sigma * total));
  return { timesteps, levels: levelsOf([...sigmas, endsClean ? 0 : sigmas[steps - 1]]) };
}
