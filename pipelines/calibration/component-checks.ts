// Decides whether a measured decoder or text encoder goes to integers, by running it so on inputs that it has not seen.

import type { Components } from '../../models/family.js';
import { holdingNothing, withKernels } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import type { RecordedCall } from '../../quant/calibration/replay.js';
import { squaredNorm } from '../../quant/fitting/output-metric.js';
import { unseenRequest } from '../../quant/measurement/measure.js';
import { guidedPrediction } from '../../quant/measurement/sampler-step.js';
import { type Quantization, standInKernels } from '../../quant/quantization.js';
import type { Recipe } from '../../quant/recipes/schema.js';
import { binary } from '../../tensor/elementwise.js';
import { once } from '../../tensor/gradients/flow.js';
import { lasting } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Job } from '../job.js';
import { type NativeModel, withComponents } from '../loading/model.js';
import type { Calibration } from './driver.js';
import { calibrationSampling, halved, trajectorySource } from './trajectories.js';

/** In pixels: the crops that a decoder is measured on, and the one that it is judged on. */
export const [MEASURED_SIDE, JUDGED_SIDE] = [128, 384];
/** Enough for latents with a picture's contrast, and for a first step where the prompt counts most. */
export const FEW_STEPS = 4;
/** A text encoder may add this share to the squared error that the quantized denoiser makes anyway, which is 1 dB. */
const ENCODER_SHARE = 0.25;
/** Or this share of the prediction's energy, which is 50 dB below it. */
const NEGLIGIBLE = 1e-5;

/** The square of latents at the top left, or with `far` at the bottom right. */
export function cropped(latents: Tensor, side: number, far = false): Tensor {
  const cut = (x: Tensor, axis: number): Tensor => {
    const length = Math.min(x.length(axis), Math.ceil(side));
    return x.narrow(axis, far ? x.length(axis) - length : 0, length);
  };
  return lasting(cut(cut(latents, -1), -2));
}

/** A denoiser with fewer bits strays further itself, which hides more of the decoder's error. */
export function decoderHolds(exact: Tensor, rounded: Tensor, { weightBits }: Recipe): boolean {
  const clamped = (image: Tensor): Tensor => binary('max', binary('min', image, 1), -1);
  const squares = scope(() => squaredNorm(binary('sub', clamped(exact), clamped(rounded))));
  return 10 * Math.log10((4 * exact.size) / squares) >= (weightBits > 6 ? 45 : 40);
}

/** Each layer's integers are packed for its call alone, so the whole network's are never in memory. */
function quantizedOutput(network: Network, quantization: Quantization, call: RecordedCall): Tensor {
  const own = [...standInKernels(network, quantization)];
  const kernels = new Map(own.map(([layer, kernel]) => [layer, holdingNothing(kernel)]));
  return withKernels(kernels, () => scope(() => lasting(network.forward({ ...call, history: undefined }))));
}

/** Gives the function that tells whether the float denoiser predicts nearly the same with other text encoders. */
export function encoderCheck(
  model: NativeModel,
  quantization: Quantization,
  { recipe, prompts }: Calibration,
  job: Job,
): (encoders: Components) => Promise<boolean> {
  const [{ network }, { plan, cfgScale }] = [model.denoiser, calibrationSampling(model, recipe)];
  const firstCall = async (own: NativeModel): Promise<RecordedCall> => {
    const request = unseenRequest(recipe, 1, Math.min(FEW_STEPS, plan.steps));
    for await (const call of trajectorySource(own, halved(model, recipe) ?? recipe, prompts, job)(request)) return call;
    throw new Error('a trajectory has no steps');
  };
  const energy = (output: Tensor, less?: Tensor): number =>
    scope(() => squaredNorm(guidedPrediction(less ? binary('sub', output, less) : output, cfgScale)));
  const reference = once(async () => {
    const call = await firstCall(model);
    const exact = call.output as Tensor;
    const own = energy(quantizedOutput(network, quantization, call), exact);
    return { exact, most: Math.max(ENCODER_SHARE * own, NEGLIGIBLE * energy(exact)) };
  });
  return async (encoders) => {
    const { exact, most } = await reference();
    return energy((await firstCall(withComponents(model, encoders))).output as Tensor, exact) <= most;
  };
}
