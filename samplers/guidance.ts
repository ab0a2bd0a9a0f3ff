import { UserError } from '../errors.js';
import { type Denoiser, outputStride } from './denoiser.js';

export interface GuidanceOptions {
  /** w in uncond + w·(cond − uncond). */
  readonly scale: number;
  /** The number of values in one image. */
  readonly imageSize: number;
  /** How many of them, from the first on, are guided. The rest stay conditional. All by default. */
  readonly guidedSize?: number;
}

/**
 * Classifier-free guidance (Ho and Salimans, 2022). `paired` gets the batch twice over in one call, and treats the
 * first copy as conditional and the second as unconditional. A learned variance is the conditional one, unguided.
 */
export function withGuidance(
  paired: Denoiser,
  { scale, imageSize, guidedSize = imageSize }: GuidanceOptions,
): Denoiser {
  if (!Number.isFinite(scale)) throw new UserError(`The guidance scale must be a finite number, not ${scale}`);
  return async (x, timestep) => {
    const doubled = new Float32Array(2 * x.length);
    doubled.set(x);
    doubled.set(x, x.length);
    const output = await paired(doubled, timestep);
    const stride = outputStride(output, doubled.length / imageSize, imageSize);
    const guided = output.slice(0, output.length / 2);
    const unconditional = output.subarray(guided.length);
    for (let start = 0; start < guided.length; start += stride) {
      for (let i = start; i < start + guidedSize; i++) {
        guided[i] = unconditional[i] + scale * (guided[i] - unconditional[i]);
      }
    }
    return guided;
  };
}
