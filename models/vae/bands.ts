import { concat } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';

export interface Bands {
  /** The most output pixels in a band. */
  readonly pixels: number;
  /** How many times the mapping enlarges each side. */
  readonly scale: number;
  /** How far an output pixel sees, in output pixels. */
  readonly reach: number;
}

/** Maps a channels-last image a few rows at a time. Each band gets all the rows that it sees, so there are no seams. */
export function mapInBands(image: Tensor, { pixels, scale, reach }: Bands, map: (band: Tensor) => Tensor): Tensor {
  const [, height, width] = image.shape;
  const count = Math.ceil((height * width * scale ** 2) / pixels);
  if (count <= 1) return map(image);
  const [rows, margin] = [Math.ceil(height / count), Math.ceil(reach / scale)];
  const bands: Tensor[] = [];
  for (let top = 0; top < height; top += rows) {
    const [first, end] = [Math.max(0, top - margin), Math.min(height, top + rows + margin)];
    const band = scope(() => map(image.narrow(1, first, end - first)));
    bands.push(band.narrow(1, (top - first) * scale, Math.min(rows, height - top) * scale));
  }
  return concat(bands, 1);
}
