import type { Tensor } from '../tensor.js';
import { sumOf } from '../values.js';
import { resample, type Taps } from './resample.js';

/** The cubic convolution kernel of Keys (1981). */
export function cubic(distance: number, a = -0.5): number {
  const d = Math.abs(distance);
  if (d >= 2) return 0;
  return d < 1 ? ((a + 2) * d - (a + 3)) * d * d + 1 : a * (((d - 5) * d + 8) * d - 4);
}

function tapsAlong(from: number, to: number): Taps[] {
  // Shrinking widens the kernel, or it would alias.
  const width = Math.max(1, from / to);
  return Array.from({ length: to }, (_, position) => {
    const centre = ((position + 0.5) * from) / to - 0.5;
    const first = Math.ceil(centre - 2 * width);
    const sources = Array.from({ length: Math.ceil(4 * width) }, (_, tap) => first + tap);
    const weightOf = (source: number): number => cubic((source - centre) / width);
    const total = sumOf(sources, weightOf);
    return sources.map((source) => [Math.min(from - 1, Math.max(0, source)), weightOf(source) / total] as const);
  });
}

/** Resizes a channels-last image, whose edge pixels stand for those beyond it. */
export function resizeBicubic(image: Tensor, height: number, width: number): Tensor {
  return resample(resample(image, 2, tapsAlong(image.length(2), width)), 1, tapsAlong(image.length(1), height));
}

/** Scales [..., height, width] to just cover a size, linearly and without antialiasing, and keeps its middle. */
export function coverAndCrop(image: Tensor, height: number, width: number): Tensor {
  const ratio = Math.max(height / image.length(-2), width / image.length(-1));
  const along = (x: Tensor, axis: number, kept: number): Tensor => {
    const from = x.length(axis);
    const to = Math.max(Math.floor(from * ratio), kept);
    const taps = Array.from({ length: kept }, (_, at): Taps => {
      const centre = Math.max(((at + Math.floor((to - kept) / 2) + 0.5) * from) / to - 0.5, 0);
      const first = Math.floor(centre);
      return [
        [first, 1 - (centre - first)],
        [Math.min(first + 1, from - 1), centre - first],
      ];
    });
    return resample(x, axis, taps);
  };
  return along(along(image, -2, height), -1, width);
}

/** Extends a channels-last image at its bottom and right with its own mirror images. */
export function mirroredTo(image: Tensor, height: number, width: number): Tensor {
  const extend = (x: Tensor, axis: number, to: number): Tensor => {
    const from = x.length(axis);
    if (from === to) return x;
    const phases = Array.from({ length: to }, (_, position) => position % (2 * from));
    return resample(
      x,
      axis,
      phases.map((phase) => [[Math.min(phase, 2 * from - 1 - phase), 1]]),
    );
  };
  return extend(extend(image, 2, width), 1, height);
}
