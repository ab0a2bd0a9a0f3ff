import type { ImageBatch } from '../formats/image-batch.js';
import type { ImageShape } from '../models/network.js';

/** The name under which statistics record what `preprocess` does. */
export const RESIZE = 'bilinear';

/** ITU-R BT.601, as PIL converts to grey. */
const LUMA = [0.299, 0.587, 0.114];

/** For each output position: the source positions on both sides of it, and the weight of the second. */
function taps(from: number, to: number): [number, number, number][] {
  return Array.from({ length: to }, (_, index) => {
    const position = Math.max(0, ((index + 0.5) * from) / to - 0.5);
    const before = Math.floor(position);
    return [before, Math.min(from - 1, before + 1), position - before];
  });
}

/** NCHW values from −1 to 1. It resizes as pytorch-fid does: bilinearly, on pixel centres, without antialiasing. */
export function preprocess(batch: ImageBatch, { channels, height, width }: ImageShape): Float32Array {
  const { pixels } = batch;
  const [rows, columns] = [taps(batch.height, height), taps(batch.width, width)];
  const valueAt = (pixel: number, channel: number): number => {
    if (batch.channels === 1) return pixels[pixel];
    if (channels === 3) return pixels[3 * pixel + channel];
    return LUMA[0] * pixels[3 * pixel] + LUMA[1] * pixels[3 * pixel + 1] + LUMA[2] * pixels[3 * pixel + 2];
  };
  const alongRow = (row: number, column: (typeof columns)[number], channel: number): number => {
    const left = valueAt(row * batch.width + column[0], channel);
    return left + column[2] * (valueAt(row * batch.width + column[1], channel) - left);
  };
  const values = new Float32Array(batch.count * channels * height * width);
  let next = 0;
  for (let image = 0; image < batch.count; image++) {
    for (let channel = 0; channel < channels; channel++) {
      for (const [top, bottom, weight] of rows) {
        for (const column of columns) {
          const upper = alongRow(image * batch.height + top, column, channel);
          const lower = alongRow(image * batch.height + bottom, column, channel);
          values[next++] = (upper + weight * (lower - upper)) / 127.5 - 1;
        }
      }
    }
  }
  return values;
}
