// Takes one picture through an upscaler, and keeps its channels, depth and profile.
import { coloursOf, type Picture, whiteOf } from '../../formats/images/picture.js';
import { enlargeTiled, type Span } from '../../models/tiling.js';
import { concat, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { resizeBicubic } from '../../tensor/spatial/image-resize.js';
import { Tensor } from '../../tensor/tensor.js';

/** How far visible colours are spread under transparent pixels. */
const BLEED_PIXELS = 8;
const LUMA = Tensor.of([0.299, 0.587, 0.114], [1, 3]);

/** All that the `upscale` job needs of a model. */
export interface Upscaler {
  readonly scale: number;
  /** The largest height and width that `enlarge` is given. */
  readonly tile: readonly [number, number];
  /** From [1, height, width, 3] in 0..1 to the same, `scale` times as high and wide, outside any scope. */
  enlarge(tile: Tensor): Tensor | Promise<Tensor>;
}

export function lumaOf(rgb: Tensor): Tensor {
  return convolve(rgb, LUMA);
}

function cropOf(picture: Picture, rows: Span, columns: Span): Tensor {
  const [{ samples, width, channels }, white] = [picture, whiteOf(picture)];
  const values = new Float32Array(rows.length * columns.length * channels);
  for (let y = 0, to = 0; y < rows.length; y++) {
    const from = ((rows.start + y) * width + columns.start) * channels;
    for (let at = 0; at < columns.length * channels; at++) values[to++] = samples[from + at] / white;
  }
  return Tensor.of(values, [1, rows.length, columns.length, channels]);
}

/** [1, rows, columns, 3] in 0..1. */
export function rgbCrop(picture: Picture, rows: Span, columns: Span): Tensor {
  const colours = cropOf(picture, rows, columns).narrow(3, 0, coloursOf(picture.channels));
  return colours.expand(colours.shape.with(3, 3));
}

/** What lies under transparent pixels is arbitrary, and a network would draw it into the edge as a fringe. */
function withBledColours(picture: Picture): Picture {
  const { height, width, channels } = picture;
  const samples = picture.samples.slice();
  let known = Uint8Array.from({ length: height * width }, (_, pixel) =>
    Number(samples[(pixel + 1) * channels - 1] > 0),
  );
  for (let round = 0; round < BLEED_PIXELS && known.includes(0); round++) {
    const before = known;
    known = before.slice();
    for (let pixel = before.indexOf(0); pixel >= 0; pixel = before.indexOf(0, pixel + 1)) {
      const [left, right] = [pixel % width > 0 ? pixel - 1 : pixel, (pixel + 1) % width > 0 ? pixel + 1 : pixel];
      if (!(before[left] || before[right] || before[pixel - width] || before[pixel + width])) continue;
      const sources = [left, right, pixel - width, pixel + width].filter((neighbour) => before[neighbour]);
      for (let colour = 0; colour < channels - 1; colour++) {
        const sum = sources.reduce((total, source) => total + samples[source * channels + colour], 0);
        samples[pixel * channels + colour] = Math.round(sum / sources.length);
      }
      known[pixel] = 1;
    }
  }
  return { ...picture, samples };
}

/** Alpha is enlarged bicubically, which keeps what was opaque or clear exactly so. */
export async function upscalePicture(
  upscaler: Upscaler,
  given: Picture,
  beforeTile: (done: number) => Promise<void>,
): Promise<Picture> {
  const [{ height, width, channels }, { scale, tile }] = [given, upscaler];
  const [colours, white] = [coloursOf(channels), whiteOf(given)];
  const picture = channels > colours ? withBledColours(given) : given;
  const bands = enlargeTiled({ height, width, channels, scale, tile }, async (rows, columns, done) => {
    await beforeTile(done);
    const rgb = await upscaler.enlarge(rgbCrop(picture, rows, columns));
    if (channels === 3) return rgb;
    const values = scope(() => {
      const colour = colours === 1 ? lumaOf(rgb) : rgb;
      if (channels === colours) return toArray(colour);
      const alpha = cropOf(picture, rows, columns).narrow(3, colours, 1);
      return toArray(concat([colour, resizeBicubic(alpha, rgb.length(1), rgb.length(2))], 3));
    });
    return Tensor.of(values, rgb.shape.with(3, channels));
  });
  const samples = new (white === 255 ? Uint8Array : Uint16Array)(given.samples.length * scale ** 2);
  let to = 0;
  for await (const band of bands) {
    for (let at = 0; at < band.length; at++) samples[to++] = Math.max(0, Math.min(1, band[at])) * white + 0.5;
  }
  return { ...given, height: height * scale, width: width * scale, samples };
}
