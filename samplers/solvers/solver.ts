import type { SamplingPlan } from '../plan.js';

/** Valid until the next prediction, since the denoiser may reuse its buffer. */
export interface Prediction {
  readonly output: Float32Array;
  readonly variance?: Float32Array;
  /** The clean image x₀ and the noise ε that the output implies, whatever the model predicts, each as a new array. */
  image(): Float32Array;
  epsilon(): Float32Array;
}

/** What a solver is given for one batch. */
export interface SolverContext {
  readonly plan: SamplingPlan;
  readonly imageSize: number;
  /** The first step to take: 0, unless the run starts from a picture. */
  readonly first: number;
  /** Whether `start` gives standard normal noise, and not a picture with the noise of its level. */
  readonly startsFromNoise: boolean;
  /** The batch before the first step. */
  start(): Float32Array;
  /** Calls the denoiser at point `i` of the time grid. */
  predict(x: Float32Array, i: number): Promise<Prediction>;
  /** Standard normal noise for the batch, each image from its own generator. */
  noise(): Float32Array;
}

/** Yields the batch after each step, as a new array each time. */
export type Trajectory = AsyncGenerator<Float32Array, void>;
