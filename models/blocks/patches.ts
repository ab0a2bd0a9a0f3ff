// Between an image, channels first, and its square patches.

import { binary } from '../../tensor/elementwise.js';
import { reshape } from '../../tensor/layout.js';
import { sameShape, Tensor } from '../../tensor/tensor.js';
import { concatenated } from '../../tensor/values.js';

/** PyTorch's `pixel_unshuffle`. */
export function foldPatches(image: Tensor, side: number): Tensor {
  const [batch, channels, height, width] = image.shape;
  const cut = reshape(image, [batch, channels, height / side, side, width / side, side]);
  return reshape(cut.permute([0, 1, 3, 5, 2, 4]), [batch, -1, height / side, width / side]);
}

/** PyTorch's `pixel_shuffle`. */
export function unfoldPatches(image: Tensor, side: number): Tensor {
  const [batch, , rows, columns] = image.shape;
  const cut = reshape(image, [batch, -1, side, side, rows, columns]);
  return reshape(cut.permute([0, 1, 4, 2, 5, 3]), [batch, -1, rows * side, columns * side]);
}

/** From a DiT's [batch, rows, columns, side * side * channels] to an image, channels first. */
export function unpatchify(tokens: Tensor, side: number): Tensor {
  const [, rows, columns, values] = tokens.shape;
  const channels = values / side ** 2;
  const pixels = reshape(tokens, [-1, rows, columns, side, side, channels]).permute([0, 5, 1, 3, 2, 4]);
  return reshape(pixels, [-1, channels, rows * side, columns * side]);
}

/** Sines and cosines of a patch's column, then of its row. Each side of the grid spans `span`, whatever its length. */
export class PatchPositions {
  private table?: Tensor;

  constructor(private readonly span: number) {}

  /** To [batch, rows, columns, width]. */
  addTo(patches: Tensor): Tensor {
    const shape = patches.shape.slice(1);
    if (!this.table || !sameShape(this.table.shape, shape)) this.table = Tensor.of(this.valuesFor(shape), shape);
    return binary('add', patches, this.table);
  }

  private valuesFor([rows, columns, width]: readonly number[]): Float32Array {
    const quarter = width / 4;
    const wavesAlong = (count: number): Float32Array[] =>
      Array.from({ length: count }, (_, position) =>
        Float32Array.from({ length: 2 * quarter }, (_, channel) => {
          const angle = (position * this.span) / count / 10000 ** ((channel % quarter) / quarter);
          return channel < quarter ? Math.sin(angle) : Math.cos(angle);
        }),
      );
    const ofColumns = wavesAlong(columns);
    return concatenated(wavesAlong(rows).flatMap((ofRow) => ofColumns.flatMap((ofColumn) => [ofColumn, ofRow])));
  }
}
