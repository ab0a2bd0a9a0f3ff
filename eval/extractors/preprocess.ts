// How each FID tool turns pixels into a network's input. They differ enough to move scores (Parmar et al., 2022).

import { UserError } from '../../errors.js';
import { oneLine } from '../../formats/file-errors.js';
import { type ImageBatch, imageAt } from '../../formats/images/batch.js';
import { pilTaps } from '../../formats/images/lanczos.js';
import type { ImageShape } from '../../models/network.js';
import { cubic } from '../../tensor/spatial/image-resize.js';

/** ITU-R BT.601, as PIL converts to grey. */
const LUMA = [0.299, 0.587, 0.114];

/** The weights of the source positions from `first` on. */
interface Taps {
  readonly first: number;
  readonly weights: readonly number[];
}

export interface Resize {
  /** What statistics record. */
  readonly recorded: string;
  /** The pixel value that becomes 0. Black becomes −1. */
  readonly centre: number;
  /** Whether each pass gives 8-bit pixels. */
  readonly rounds?: boolean;
  taps(index: number, from: number, to: number): Taps;
}

function linearTaps(position: number, from: number): Taps {
  const first = Math.floor(position);
  const rest = position - first;
  return { first, weights: rest > 0 && first + 1 < from ? [1 - rest, rest] : [1] };
}

function bicubicTaps(index: number, from: number, to: number): Taps {
  return pilTaps(cubic, 2, [index, from, to]);
}

/** On 8-bit pixels, PIL's weights have 22 bits after the point. */
function fixedPointBicubicTaps(index: number, from: number, to: number): Taps {
  const { first, weights } = bicubicTaps(index, from, to);
  return { first, weights: weights.map((weight) => Math.round(weight * 2 ** 22) / 2 ** 22) };
}

// PyTorch and TensorFlow find positions in float32, which shows on large images.
const RESIZES = {
  'pytorch-fid': {
    recorded: 'bilinear',
    centre: 127.5,
    taps: (index, from, to) => linearTaps(Math.max(0, Math.fround((index + 0.5) * Math.fround(from / to) - 0.5)), from),
  },
  'clean-fid': { recorded: 'clean-fid', centre: 128, taps: bicubicTaps },
  adm: {
    recorded: 'adm',
    centre: 128,
    taps: (index, from, to) => linearTaps(Math.fround(index * Math.fround(from / to)), from),
  },
  pil: { recorded: 'pil', centre: 127.5, rounds: true, taps: fixedPointBicubicTaps },
} satisfies Record<string, Resize>;

export type ResizeName = keyof typeof RESIZES;

export function resizeNamed(name = 'pytorch-fid'): Resize {
  if (Object.hasOwn(RESIZES, name)) return RESIZES[name as ResizeName];
  throw new UserError(`Unknown resize "${oneLine(name)}"; use one of ${Object.keys(RESIZES).join(', ')}`);
}

export function resizeRecordedAs(recorded: string | undefined): ResizeName | undefined {
  return (Object.keys(RESIZES) as ResizeName[]).find((name) => RESIZES[name].recorded === recorded);
}

/** Resamples one row of pixels into `out`, which has 1 or 3 channels whatever the source has. */
function resampleRow(source: Uint8Array, channels: number, columns: readonly Taps[], out: Float32Array): void {
  const toGrey = out.length === columns.length;
  const step = channels === 1 ? 0 : 1;
  for (let x = 0; x < columns.length; x++) {
    const { first, weights } = columns[x];
    // biome-ignore format: one sum a colour
    let red = 0, green = 0, blue = 0;
    for (let k = 0, at = first * channels; k < weights.length; k++, at += channels) {
      red += weights[k] * source[at];
      green += weights[k] * source[at + step];
      blue += weights[k] * source[at + 2 * step];
    }
    if (toGrey) {
      out[x] = channels === 1 ? red : LUMA[0] * red + LUMA[1] * green + LUMA[2] * blue;
    } else {
      out[3 * x] = red;
      out[3 * x + 1] = green;
      out[3 * x + 2] = blue;
    }
  }
}

function addScaled(sums: Float64Array, row: Float32Array, weight: number): void {
  for (let i = 0; i < sums.length; i++) sums[i] += weight * row[i];
}

function roundToPixels(values: Float32Array | Float64Array): void {
  for (let i = 0; i < values.length; i++) values[i] = Math.min(255, Math.max(0, Math.round(values[i])));
}

function normalize(sums: Float64Array, centre: number, out: Float32Array): void {
  for (let i = 0; i < sums.length; i++) out[i] = Math.min(255, Math.max(0, sums[i])) / centre - 1;
}

/** Writes NHWC values from −1 to 1 to the start of `out`. */
export function preprocess(batch: ImageBatch, shape: ImageShape, resize: Resize, out: Float32Array): void {
  const axis = (from: number, to: number): Taps[] => Array.from({ length: to }, (_, i) => resize.taps(i, from, to));
  const [rows, columns] = [axis(batch.height, shape.height), axis(batch.width, shape.width)];
  const sums = new Float64Array(shape.width * shape.channels);
  // Source rows are needed in order, so a ring as long as the most taps holds all that will be needed again.
  const ringLength = rows.reduce((most, { weights }) => Math.max(most, weights.length), 1);
  const ring = Array.from({ length: ringLength }, () => ({ row: -1, values: new Float32Array(sums.length) }));
  for (let image = 0; image < batch.count; image++) {
    const { pixels } = imageAt(batch, image);
    for (const slot of ring) slot.row = -1;
    for (const [y, { first, weights }] of rows.entries()) {
      sums.fill(0);
      for (const [k, weight] of weights.entries()) {
        const [row, slot] = [first + k, ring[(first + k) % ringLength]];
        if (slot.row !== row) {
          resampleRow(pixels.subarray(row * batch.width * batch.channels), batch.channels, columns, slot.values);
          if (resize.rounds) roundToPixels(slot.values);
          slot.row = row;
        }
        addScaled(sums, slot.values, weight);
      }
      if (resize.rounds) roundToPixels(sums);
      normalize(sums, resize.centre, out.subarray((image * shape.height + y) * sums.length));
    }
  }
}
