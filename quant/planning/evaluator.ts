import type { Layer, LayerKernel } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import type { SamplingPlan } from '../../samplers/plan.js';
import type { RecordedCall } from '../calibration/replay.js';
import type { QuantizeSettings } from '../context.js';
import type { ProgressStore } from '../progress-store.js';
import type { Quantization } from '../quantization.js';
import type { Recipe, Sampling } from '../recipes/schema.js';

/** A version of the network. The layers that it leaves out run in float. */
export type Kernels = ReadonlyMap<Layer, LayerKernel>;

/** Seconds for each image in one call of the denoiser. */
export interface Timing {
  /** Typical of the whole call, with the solver's work. */
  readonly call: number;
  /** The best seen of each layer, and of everything else. */
  readonly layers: ReadonlyMap<Layer, number>;
  readonly rest: number;
}

export interface Stopwatch {
  /** The conditions of its figures, in words for people. */
  readonly conditions: string;
  time(kernels: Kernels, repeats: number): Promise<Timing>;
  /** Seconds for each image, from its noise to its pixels. */
  image(kernels: Kernels, sampling: Sampling | undefined): Promise<number>;
  /** Seconds to turn one result into an image. */
  decoding(): Promise<number>;
}

export interface Trace {
  /** Each seed's last sample. */
  readonly results: readonly Float32Array[];
  readonly calls: readonly RecordedCall[];
}

/** How a planner tries its candidates on a model. */
export interface CandidateEvaluator {
  readonly network: Network;
  /** How the float model draws the images that fidelity is measured against. */
  readonly reference: SamplingPlan;
  /** What a weight takes on disk in a layer that stays in float. */
  readonly floatWeightBytes: number;
  readonly store: ProgressStore;
  readonly stopwatch: Stopwatch;
  settingsFor(recipe: Recipe): QuantizeSettings;
  /** Runs an ordinary recipe just as a user would. */
  quantize(recipe: Recipe): Promise<Quantization>;
  bytesOnDisk(quantization: Quantization): Promise<number>;
  /** Each image's PSNR against the reference. The two sets share no seed with each other or with calibration. */
  fidelity(kernels: Kernels, sampling: Sampling | undefined, seeds: 'screening' | 'held-out'): Promise<number[]>;
  /** Samples a few seeds, on the reference's steps unless given others. */
  trace(kernels: Kernels, timesteps?: readonly number[]): Promise<Trace>;
  /** Also gives the event loop a turn, so that an abort can arrive. */
  report(activity: string, fraction: number): Promise<void>;
}
