import { bytesEach, framesOf, type ImageBatch, imageAt, sameSize } from '../formats/images/batch.js';

/** Stands for the infinite PSNR of identical images, so that means stay finite. */
export const HIGHEST_PSNR = 100;

const PEAK = 255;
const WINDOW = 7;
const C1 = (0.01 * PEAK) ** 2;
const C2 = (0.03 * PEAK) ** 2;

function decibels(squares: number, values: number): number {
  return Math.min(HIGHEST_PSNR, 10 * Math.log10((PEAK ** 2 * values) / squares));
}

function psnr({ pixels: a }: ImageBatch, { pixels: b }: ImageBatch): number {
  let squares = 0;
  for (let i = 0; i < a.length; i++) squares += (a[i] - b[i]) ** 2;
  return decibels(squares, a.length);
}

/** The PSNR between two clips' changes from each frame to the next. An error that holds still costs nothing. */
function temporalPsnr(first: ImageBatch, { pixels: b }: ImageBatch): number {
  const [a, frame] = [first.pixels, bytesEach(framesOf(first))];
  let squares = 0;
  for (let i = frame; i < a.length; i++) squares += (a[i] - a[i - frame] - (b[i] - b[i - frame])) ** 2;
  return decibels(squares, a.length - frame);
}

/** The sum of `value` over each whole window of one channel, by a summed-area table. The sums are exact. */
function windowSums(
  { height, width, channels }: ImageBatch,
  side: number,
  value: (at: number) => number,
): Float64Array {
  const stride = width + 1;
  const table = new Float64Array((height + 1) * stride);
  const columns = width - side + 1;
  const sums = new Float64Array((height - side + 1) * columns);
  for (let y = 1; y <= height; y++) {
    for (let x = 1, run = 0; x <= width; x++) {
      const at = y * stride + x;
      run += value(((y - 1) * width + x - 1) * channels);
      table[at] = table[at - stride] + run;
      if (y < side || x < side) continue;
      const above = at - side * stride;
      sums[(y - side) * columns + x - side] = table[at] - table[at - side] - table[above] + table[above - side];
    }
  }
  return sums;
}

/** SSIM (Wang et al., 2004) with scikit-image's defaults: a uniform window, sample covariances, no border. */
function ssim(first: ImageBatch, second: ImageBatch): number {
  const side = Math.min(WINDOW, first.height, first.width);
  const n = side * side;
  const degrees = Math.max(1, n - 1);
  let total = 0;
  for (let channel = 0; channel < first.channels; channel++) {
    const [a, b] = [first.pixels.subarray(channel), second.pixels.subarray(channel)];
    const sumA = windowSums(first, side, (at) => a[at]);
    const sumB = windowSums(first, side, (at) => b[at]);
    const squares = windowSums(first, side, (at) => a[at] * a[at] + b[at] * b[at]);
    const products = windowSums(first, side, (at) => a[at] * b[at]);
    for (let i = 0; i < sumA.length; i++) {
      const meanProduct = (sumA[i] * sumB[i]) / (n * n);
      const meanSquares = (sumA[i] ** 2 + sumB[i] ** 2) / (n * n);
      const luminance = (2 * meanProduct + C1) / (meanSquares + C1);
      const covariance = (products[i] - n * meanProduct) / degrees;
      const variances = (squares[i] - n * meanSquares) / degrees;
      total += (luminance * (2 * covariance + C2)) / (variances + C2) / sumA.length;
    }
  }
  return total / first.channels;
}

/** The mean PSNR and SSIM over pairs of images or frames, and the mean temporal PSNR over pairs of clips. */
export class Similarity {
  private pairs = 0;
  private psnr = 0;
  private ssim = 0;
  private clips = 0;
  private temporalPsnr = 0;

  add(a: ImageBatch, b: ImageBatch): this {
    if (a.count !== b.count || !sameSize(a, b)) throw new RangeError('only batches of one shape can be paired');
    const [aFrames, bFrames] = [framesOf(a), framesOf(b)];
    for (let index = 0; index < aFrames.count; index++, this.pairs++) {
      this.psnr += psnr(imageAt(aFrames, index), imageAt(bFrames, index));
      this.ssim += ssim(imageAt(aFrames, index), imageAt(bFrames, index));
    }
    if ((a.frames ?? 1) === 1) return this;
    for (let index = 0; index < a.count; index++, this.clips++) {
      this.temporalPsnr += temporalPsnr(imageAt(a, index), imageAt(b, index));
    }
    return this;
  }

  means(): { psnr: number; ssim: number; temporalPsnr?: number } {
    const temporal = this.clips > 0 && { temporalPsnr: this.temporalPsnr / this.clips };
    return { psnr: this.psnr / this.pairs, ssim: this.ssim / this.pairs, ...temporal };
  }
}
