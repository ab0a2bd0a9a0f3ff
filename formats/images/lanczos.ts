// Resizes 8-bit pictures to the bytes that PIL's Lanczos filter gives, which is how diffusers fits a picture to a run.
import type { ImageBatch } from './batch.js';

const LOBES = 3;
/** PIL sums in fixed point, and rounds to bytes after each axis. */
const ONE = 2 ** 22;

function sinc(x: number): number {
  return x === 0 ? 1 : Math.sin(Math.PI * x) / (Math.PI * x);
}

/** The weights of the source positions from `first` on. PIL widens a kernel when it shrinks, and cuts it off at the border. */
export function pilTaps(
  kernel: (distance: number) => number,
  reach: number,
  [index, from, to]: readonly [number, number, number],
): { first: number; weights: number[] } {
  const [centre, stretch] = [((index + 0.5) * from) / to, Math.max(1, from / to)];
  const first = Math.max(0, Math.round(centre - reach * stretch));
  const length = Math.min(from, Math.round(centre + reach * stretch)) - first;
  const weights = Array.from({ length }, (_, k) => kernel((first + k + 0.5 - centre) / stretch));
  const total = weights.reduce((sum, weight) => sum + weight);
  return { first, weights: weights.map((weight) => weight / total) };
}

function lanczos(distance: number): number {
  return Math.abs(distance) < LOBES ? sinc(distance) * sinc(distance / LOBES) : 0;
}

function tapsAt(index: number, from: number, to: number): { first: number; weights: Int32Array } {
  const { first, weights } = pilTaps(lanczos, LOBES, [index, from, to]);
  return { first, weights: Int32Array.from(weights, (weight) => Math.round(weight * ONE)) };
}

/** Of bytes laid out as [outer, from, inner]. */
function resizeAxis(source: Uint8Array, from: number, to: number, inner: number): Uint8Array {
  if (from === to) return source;
  const outer = source.length / (from * inner);
  const out = new Uint8ClampedArray(outer * to * inner);
  const taps = Array.from({ length: to }, (_, index) => tapsAt(index, from, to));
  for (let block = 0, written = 0; block < outer; block++) {
    for (const { first, weights } of taps) {
      for (let at = (block * from + first) * inner, end = at + inner; at < end; at++) {
        let sum = ONE / 2;
        for (let tap = 0; tap < weights.length; tap++) sum += weights[tap] * source[at + tap * inner];
        out[written++] = Math.floor(sum / ONE);
      }
    }
  }
  return new Uint8Array(out.buffer);
}

export function resizeLanczos(images: ImageBatch, height: number, width: number): ImageBatch {
  const rows = resizeAxis(images.pixels, images.width, width, images.channels);
  return { ...images, height, width, pixels: resizeAxis(rows, images.height, height, width * images.channels) };
}
