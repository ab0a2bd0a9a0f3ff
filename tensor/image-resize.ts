import { resample, type Taps } from './resample.js';
import type { Tensor } from './tensor.js';
import { sumOf } from './values.js';

/** Keys' kernel with a = -1/2. */
export function cubic(offset: number): number {
  const x = Math.abs(offset);
  if (x >= 2) return 0;
  return x < 1 ? (1.5 * x - 2.5) * x * x + 1 : ((-0.5 * x + 2.5) * x - 4) * x + 2;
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
