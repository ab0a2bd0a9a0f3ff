// What a denoiser would have to say for a step of its sampler to land where a second-order step does.
import { combine } from './combine.js';
import { isFlow, type SchedulerConfig } from './config.js';
import type { Denoiser } from './denoiser.js';
import { timestepOfLevel } from './grid.js';
import type { SamplingPlan } from './plan.js';
import { limitImages, toImage, toNoise } from './prediction.js';
import { sample } from './sample.js';
import { lambda, levelOfNoiseRatio, type NoiseLevel } from './schedule.js';
import { isStochastic } from './solvers/dpm-solver.js';

/** A batch at some noise level, and what the denoiser says of it. */
export interface Point {
  readonly x: Float32Array;
  readonly timestep: number;
  readonly level: NoiseLevel;
  readonly output: Float32Array;
}

export interface Interval {
  readonly start: Point;
  /** Halfway in λ. A step from pure noise, or one that ends clean, has no such point. */
  readonly middle?: Point;
  /** The output that the trajectory went on with. */
  readonly aligned: Float32Array;
}

export interface AlignedRun {
  readonly plan: SamplingPlan;
  readonly noise: Float32Array;
  readonly imageSize: number;
  /** From 0, the denoiser's own output, to 1, the second-order step. */
  readonly weight: number;
}

export function canAlign(plan: SamplingPlan): boolean {
  const { solver, eta, config } = plan;
  const solvers = isFlow(config) ? ['euler'] : ['ddim', 'singlestep', 'multistep'];
  return solvers.includes(solver) && eta === 0 && !isStochastic(plan) && !config.thresholding;
}

/**
 * One point's prediction, said at another. A noise model keeps its ε. The others keep their x₀, since near pure noise a
 * small change of ε is a huge one of their output.
 */
export function carriedOver({ config }: SamplingPlan, from: Point, { x, level }: Point): Float32Array {
  const type = config.prediction_type;
  if (type === 'epsilon' || type === 'sample') return from.output;
  return combine(
    [(isFlow(config) ? 1 : level.alpha) / level.sigma, x],
    [-1 / level.sigma, toImage(type, from.output, from.x, from.level)],
  );
}

export function firstOrderStep(
  { plan, imageSize }: Pick<AlignedRun, 'plan' | 'imageSize'>,
  from: Point,
  to: NoiseLevel,
): Float32Array {
  const type = plan.config.prediction_type;
  const image = toImage(type, from.output, from.x, from.level);
  if (plan.solver === 'ddim') limitImages(image, imageSize, plan.config);
  return combine([to.alpha, image], [to.sigma, toNoise(type, from.output, from.x, from.level)]);
}

/** Where the sampler gets to on these outputs. Its own arithmetic is cheap, so it is simply run again from the start. */
async function reach({ plan, noise, imageSize }: AlignedRun, outputs: readonly Float32Array[]): Promise<Float32Array> {
  let call = 0;
  const seeds = Array<number>(noise.length / imageSize).fill(0);
  for await (const { step, x } of sample(() => outputs[call++], plan, { seeds, imageSize, start: noise })) {
    if (step === outputs.length) return x;
  }
  throw new RangeError('there are more outputs than steps');
}

/** A solver of higher order makes a correction of its own, which the output must not make a second time. */
async function secondOrderOutput(
  run: AlignedRun,
  earlier: readonly Float32Array[],
  start: Point,
  middle: Point,
): Promise<Float32Array> {
  const output = carriedOver(run.plan, middle, start);
  if (run.plan.order === 1) return output;
  const goal = firstOrderStep(run, { ...start, output }, run.plan.levels[earlier.length + 1]);
  const reached = await reach(run, [...earlier, output]);
  const nudged = await reach(run, [...earlier, output.map((value) => value + 1)]);
  return output.map(
    (value, at) => value + (nudged[at] === reached[at] ? 0 : (goal[at] - reached[at]) / (nudged[at] - reached[at])),
  );
}

/** The timestep and the level at which σ/α is `ratio`. */
function placeOfRatio(config: SchedulerConfig, ratio: number): [timestep: number, level: NoiseLevel] {
  if (!isFlow(config)) return [timestepOfLevel(config, levelOfNoiseRatio(ratio)), levelOfNoiseRatio(ratio)];
  const sigma = ratio / (1 + ratio);
  return [sigma * config.num_train_timesteps, { alpha: 1 - sigma, sigma }];
}

/** Follows the plan's grid, and asks the denoiser at the start and in the middle of each interval. */
export async function* alignedIntervals(denoiser: Denoiser, run: AlignedRun): AsyncGenerator<Interval> {
  const { plan, weight } = run;
  const outputs: Float32Array[] = [];
  const pointAt = async (x: Float32Array, timestep: number, level: NoiseLevel): Promise<Point> => ({
    x,
    timestep,
    level,
    output: await denoiser(x, timestep),
  });
  for (const [step, timestep] of plan.timesteps.entries()) {
    const start = await pointAt(step === 0 ? run.noise : await reach(run, outputs), timestep, plan.levels[step]);
    const halfway = (lambda(start.level) + lambda(plan.levels[step + 1])) / 2;
    let [middle, aligned] = [undefined as Point | undefined, start.output];
    if (Number.isFinite(halfway)) {
      const [between, level] = placeOfRatio(plan.config, Math.exp(-halfway));
      middle = await pointAt(firstOrderStep(run, start, level), between, level);
      if (weight > 0)
        aligned = combine([1 - weight, start.output], [weight, await secondOrderOutput(run, outputs, start, middle)]);
    }
    outputs.push(aligned);
    yield { start, middle, aligned };
  }
}
