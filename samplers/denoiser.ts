/**
 * A model's prediction for a batch of images laid back to back. A model with a learned variance returns twice the
 * values for each image: the prediction, then the variance. It must not change `x`, and may reuse its output buffer.
 */
export type Denoiser = (x: Float32Array, timestep: number) => Float32Array | Promise<Float32Array>;

/** How many values a denoiser returned for each image: `imageSize`, or twice that with a learned variance. */
export function outputStride(output: Float32Array, images: number, imageSize: number): number {
  const stride = output.length / images;
  if (stride !== imageSize && stride !== 2 * imageSize) {
    throw new RangeError(`The denoiser returned ${output.length} values for ${images} images of ${imageSize}`);
  }
  return stride;
}
