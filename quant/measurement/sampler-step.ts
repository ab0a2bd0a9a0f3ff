// Any sampler's step, as DDIM's in operators that a tape can follow. To first order in the step, they all agree.
import type { DenoiserInput } from '../../models/network.js';
import { isFlow, type SchedulerConfig } from '../../samplers/config.js';
import { toImage, toNoise } from '../../samplers/prediction.js';
import { alphaBars, levelOfAlphaBar, type NoiseLevel } from '../../samplers/schedule.js';
import { binary } from '../../tensor/elementwise.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Guided } from '../context.js';

const CLEAN: NoiseLevel = { alpha: 1, sigma: 0 };
/** Predicted noise implies no image at an ᾱ of 0. */
const LEAST_ALPHA_BAR = 1e-6;
const LITTLE_NOISE = 0.05;

function levelAt(config: SchedulerConfig, { timesteps }: DenoiserInput): NoiseLevel {
  const [timestep, count] = [timesteps.data[0], config.num_train_timesteps];
  if (isFlow(config)) return { alpha: 1 - timestep / count, sigma: timestep / count };
  const alphaBar = alphaBars(config)[Math.max(0, Math.min(count - 1, Math.round(timestep)))];
  return levelOfAlphaBar(Math.max(LEAST_ALPHA_BAR, alphaBar));
}

/** Some schedules end with a step at next to no noise, whose errors count for as little. */
export function countsForLittle({ plan: { config } }: Guided, call: DenoiserInput): boolean {
  return config.prediction_type !== 'sample' && levelAt(config, call).sigma < LITTLE_NOISE;
}

function mixed([a, b]: ArrayLike<number> & Iterable<number>, first: Tensor, second: Tensor): Tensor {
  return binary('add', binary('mul', first, a), binary('mul', second, b));
}

/** Under guidance, an output holds each sample twice. */
export function guidedPrediction(output: Tensor, cfgScale: number): Tensor {
  if (cfgScale === 1) return output;
  const count = output.length(0) / 2;
  return mixed([cfgScale, 1 - cfgScale], output.narrow(0, 0, count), output.narrow(0, count, count));
}

/** From the samples `x` of one call, and the denoiser's `output` for them, to the next call's samples or the result. */
export function samplerStep(
  { plan: { config, solver }, cfgScale }: Guided,
  [call, next]: readonly [DenoiserInput, DenoiserInput | undefined],
  x: Tensor,
  output: Tensor,
): Tensor {
  const [from, to] = [levelAt(config, call), next ? levelAt(config, next) : CLEAN];
  const prediction = guidedPrediction(output.narrow(1, 0, x.length(1)), cfgScale);
  const [image, noise] = [toImage, toNoise].map((convert) =>
    mixed(convert(config.prediction_type, Float32Array.of(0, 1), Float32Array.of(1, 0), from), x, prediction),
  );
  const clips = (solver === 'ddim' || solver === 'ddpm') && (config.clip_sample || config.thresholding);
  const bound = config.thresholding ? config.sample_max_value : config.clip_sample_range;
  return mixed([to.alpha, to.sigma], clips ? binary('max', binary('min', image, bound), -bound) : image, noise);
}
