import { UserError } from '../errors.js';
import { Generator } from '../tensor/random.js';
import { allFinite } from '../tensor/values.js';
import { type Denoiser, outputStride } from './denoiser.js';
import { type Origin, restoreKept, startOf } from './origin.js';
import type { SamplingPlan, SolverName } from './plan.js';
import { toImage, toNoise } from './prediction.js';
import { lcm, tcd } from './solvers/consistency.js';
import { ddim } from './solvers/ddim.js';
import { ddpm } from './solvers/ddpm.js';
import { deis } from './solvers/deis.js';
import { multistep, singlestep } from './solvers/dpm-solver.js';
import { ancestral, euler } from './solvers/euler.js';
import { heun } from './solvers/heun.js';
import { lms } from './solvers/lms.js';
import { plms } from './solvers/plms.js';
import type { Prediction, SolverContext, Trajectory } from './solvers/solver.js';
import { unipc } from './solvers/unipc.js';

export type { Denoiser } from './denoiser.js';
export { planSampling, SAMPLER_NAMES, type SamplerName, type SamplingOptions, type SamplingPlan } from './plan.js';

const SOLVERS: Record<SolverName, (run: SolverContext) => Trajectory> = {
  ddim,
  ddpm,
  plms,
  euler,
  singlestep,
  multistep,
  unipc,
  ancestral,
  heun,
  lms,
  deis,
  lcm,
  tcd,
};

export interface Batch {
  /** One seed for each image. It gives the start noise and all later noise, so no image depends on the others. */
  readonly seeds: readonly number[];
  /** The number of values in one image. */
  readonly imageSize: number;
  /** In place of the seeds' noise, for a sampler that adds no more. */
  readonly start?: Float32Array;
  /** Present for a run that starts from a picture. */
  readonly origin?: Origin;
}

export interface SamplingStep {
  /** How many steps are done, from 1 to `steps`. */
  readonly step: number;
  readonly steps: number;
  /** The batch, images back to back. It may be kept but not changed; the last one is the result. */
  readonly x: Float32Array;
}

/** Runs the plan on one batch and yields after each step. Leaving the loop stops the run. */
export async function* sample(
  denoiser: Denoiser,
  plan: SamplingPlan,
  batch: Batch,
): AsyncGenerator<SamplingStep, void> {
  const { seeds, imageSize, origin } = batch;
  if (seeds.length === 0 || !Number.isInteger(imageSize) || imageSize < 1) {
    throw new RangeError(`Cannot sample ${seeds.length} images of ${imageSize} values`);
  }
  const first = origin?.skipped ?? 0;
  const steps = plan.steps - first;
  const generators = origin?.generators ?? seeds.map((seed) => new Generator(seed));
  let [step, calls] = [1, 0];

  const noise = (): Float32Array => {
    if (batch.start) return batch.start;
    const values = new Float32Array(seeds.length * imageSize);
    for (const [image, generator] of generators.entries()) values.set(generator.normal(imageSize), image * imageSize);
    return values;
  };
  const predict = async (x: Float32Array, i: number): Promise<Prediction> => {
    // The solvers work on each value apart, so the kept ones matter only to the denoiser, and at the end.
    if (origin && calls++ > 0) restoreKept(x, origin, plan.levels[i]);
    const output = await denoiser(x, plan.timesteps[i]);
    // Checked here because clipping would turn an infinity into a plausible value.
    if (!allFinite(output)) {
      throw new UserError(
        `The model gave NaN or infinity at step ${step} of ${steps} (timestep ${plan.timesteps[i]})`,
        { code: 'NOT_FINITE' },
      );
    }
    const [split, type, level] = [splitVariance(output, batch), plan.config.prediction_type, plan.levels[i]];
    return {
      ...split,
      image: () => toImage(type, split.output, x, level),
      epsilon: () => toNoise(type, split.output, x, level),
    };
  };

  const start = (): Float32Array => (origin ? startOf(plan, origin) : noise());
  const startsFromNoise = origin?.isPureNoise ?? true;

  for await (const x of SOLVERS[plan.solver]({ plan, imageSize, first, startsFromNoise, start, predict, noise })) {
    if (!allFinite(x)) {
      throw new UserError(
        `The ${plan.sampler} sampler reached NaN or infinity at step ${step} of ${steps}; try another`,
        { code: 'NOT_FINITE' },
      );
    }
    if (origin && step === steps) restoreKept(x, origin, { alpha: 1, sigma: 0 });
    yield { step, steps, x };
    step++;
  }
}

function splitVariance(both: Float32Array, { seeds, imageSize }: Batch): Pick<Prediction, 'output' | 'variance'> {
  if (outputStride(both, seeds.length, imageSize) === imageSize) return { output: both };
  const output = new Float32Array(both.length / 2);
  const variance = new Float32Array(both.length / 2);
  for (let start = 0; start < output.length; start += imageSize) {
    const middle = 2 * start + imageSize;
    output.set(both.subarray(middle - imageSize, middle), start);
    variance.set(both.subarray(middle, middle + imageSize), start);
  }
  return { output, variance };
}
