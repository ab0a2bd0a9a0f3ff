// PSNR and SSIM as super-resolution papers report them: on 8-bit pictures' luma, without a border.
import { coloursOf, type Picture, whiteOf } from '../formats/images/picture.js';
import { HIGHEST_PSNR } from './similarity.js';

const PEAK = 255;
const WINDOW = 11;
const SIGMA = 1.5;
const C1 = (0.01 * PEAK) ** 2;
const C2 = (0.03 * PEAK) ** 2;

export interface LumaQuality {
  readonly psnr: number;
  readonly ssim: number;
}

/** BT.601's Y, from 16 to 235, of the rectangle that starts `border` pixels in. */
function lumaOf(picture: Picture, border: number, height: number, width: number): Float64Array {
  const { samples, channels } = picture;
  const [step, toBytes] = [coloursOf(channels) === 3 ? 1 : 0, PEAK / whiteOf(picture)];
  const byte = (at: number): number => Math.round(samples[at] * toBytes);
  return new Float64Array(height * width).map((_, pixel) => {
    const at = ((Math.floor(pixel / width) + border) * picture.width + (pixel % width) + border) * channels;
    return 16 + (65.481 * byte(at) + 128.553 * byte(at + step) + 24.966 * byte(at + 2 * step)) / PEAK;
  });
}

/** The Gaussian-weighted mean of each whole window. */
function windowMeans(values: Float64Array, height: number, width: number): Float64Array {
  const side = Math.min(WINDOW, height, width);
  const bell = Array.from({ length: side }, (_, tap) => Math.exp(-((tap - (side - 1) / 2) ** 2) / (2 * SIGMA ** 2)));
  const area = bell.reduce((sum, weight) => sum + weight);
  const columns = width - side + 1;
  const blur = (source: Float64Array, rows: number, rowStride: number, tapStride: number): Float64Array => {
    const out = new Float64Array(rows * columns);
    for (let row = 0; row < rows; row++) {
      for (let tap = 0; tap < side; tap++) {
        const [weight, from] = [bell[tap] / area, row * rowStride + tap * tapStride];
        for (let column = 0; column < columns; column++) out[row * columns + column] += weight * source[from + column];
      }
    }
    return out;
  };
  return blur(blur(values, height, width, 1), height - side + 1, columns, columns);
}

/** Wang, Bovik, Sheikh and Simoncelli (2004). */
function ssim(a: Float64Array, b: Float64Array, height: number, width: number): number {
  const terms = [a, b, a.map((x, at) => x * x + b[at] * b[at]), a.map((x, at) => x * b[at])];
  const [meanA, meanB, squares, products] = terms.map((term) => windowMeans(term, height, width));
  let total = 0;
  for (let at = 0; at < meanA.length; at++) {
    const [product, square] = [meanA[at] * meanB[at], meanA[at] ** 2 + meanB[at] ** 2];
    total += ((2 * product + C1) * (2 * (products[at] - product) + C2)) / ((square + C1) * (squares[at] - square + C2));
  }
  return total / meanA.length;
}

/** A larger `reference` is cropped at its top left. Alpha is ignored. */
export function lumaQuality(picture: Picture, reference: Picture, border: number): LumaQuality {
  const [height, width] = [picture.height - 2 * border, picture.width - 2 * border];
  const [a, b] = [picture, reference].map((each) => lumaOf(each, border, height, width));
  const squares = a.reduce((sum, value, at) => sum + (value - b[at]) ** 2, 0);
  const psnr = Math.min(HIGHEST_PSNR, 10 * Math.log10((PEAK ** 2 * a.length) / squares));
  return { psnr, ssim: ssim(a, b, height, width) };
}
