import { binary, copyInto } from '../../tensor/elementwise.js';
import { release, scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';

/** Neighbouring tiles share one part in this many. */
export const OVERLAP_DIVISOR = 4;

export interface Tiling {
  /** A tile's side before and after the mapping. Both are multiples of OVERLAP_DIVISOR. */
  readonly inputSide: number;
  readonly outputSide: number;
  readonly outputChannels: number;
}

/** The square of a channels-last image from a corner on, cut short at the image's edges. */
function square(image: Tensor, top: number, left: number, side: number): Tensor {
  const [, height, width] = image.shape;
  return image.narrow(1, top, Math.min(side, height - top)).narrow(2, left, Math.min(side, width - left));
}

/** Fades the start of `tile` in from the end of the tile before it along `axis`, in place. */
function fadeIn(tile: Tensor, before: Tensor, axis: 1 | 2, overlap: number): void {
  const length = Math.min(overlap, before.length(axis), tile.length(axis));
  const [from, to] = [before.narrow(axis, before.length(axis) - length, length), tile.narrow(axis, 0, length)];
  const ramp = Float32Array.from({ length }, (_, index) => index / length);
  scope(() => {
    const weights = Tensor.of(ramp, [1, 1, 1, 1].with(axis, length));
    copyInto(to, binary('add', from, binary('mul', binary('sub', to, from), weights)));
  });
}

/** Maps a channels-last image tile by tile and blends the seams as diffusers does, holding two rows of tiles at most. */
export function mapTiled(image: Tensor, tiling: Tiling, map: (tile: Tensor) => Tensor): Tensor {
  const { inputSide, outputSide, outputChannels } = tiling;
  const [batch, height, width] = image.shape;
  const scaled = (length: number): number => (length * outputSide) / inputSide;
  const stride = inputSide - inputSide / OVERLAP_DIVISOR;
  const overlap = outputSide / OVERLAP_DIVISOR;
  const out = Tensor.empty([batch, scaled(height), scaled(width), outputChannels]);
  let above: Tensor[] = [];
  for (let top = 0; top < height; top += stride) {
    const row: Tensor[] = [];
    for (let left = 0, column = 0; left < width; left += stride, column++) {
      const tile = scope(() => map(square(image, top, left, inputSide)));
      if (top > 0) fadeIn(tile, above[column], 1, overlap);
      if (left > 0) fadeIn(tile, row[column - 1], 2, overlap);
      copyInto(square(out, scaled(top), scaled(left), scaled(stride)), square(tile, 0, 0, scaled(stride)));
      row.push(tile);
    }
    for (const tile of above) release(tile);
    above = row;
  }
  return out;
}
