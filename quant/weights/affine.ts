// Codes times a float16 scale, plus an offset, for each tile of `tileRows` rows and `groupSize` weights along a row.
import { z } from 'zod';
import { storedBytes, storedHalves } from '../../formats/weights/stored-tensor.js';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import { StoredParts } from '../layer/stored-parts.js';
import { readCodes, storedCodes } from './bit-stream.js';
import { encodedWeights, type LayerWeights, type WeightFormat } from './format.js';
import { wholeNumbers } from './whole-numbers.js';

export const affineSettings = z.strictObject({
  tileRows: z.int().min(1).max(4096).default(1),
  /** A tile has a whole zero point of one byte, where it otherwise has any offset in float16. */
  zeroPoints: z.boolean().default(false),
});

export type AffineSettings = z.output<typeof affineSettings>;

/** The tiles of a matrix. The last of each row and column may be short. */
export class Tiling {
  readonly depth: number;
  readonly width: number;
  readonly shape: readonly [down: number, across: number];
  /** Codes are stored from 0 up, and stand for the signed numbers from -half up. */
  readonly half: number;

  constructor(
    readonly grid: Grid,
    readonly settings: AffineSettings,
  ) {
    this.depth = grid.taps * grid.channels;
    this.width = Math.min(grid.groupSize || this.depth, this.depth);
    this.shape = [Math.ceil(grid.rows / settings.tileRows), Math.ceil(this.depth / this.width)];
    this.half = 2 ** (grid.bits - 1);
  }

  /** Visits each row's part of each tile. */
  forEach(visit: (tile: number, start: number, end: number) => void): void {
    const { depth, width, shape } = this;
    for (let row = 0; row < this.grid.rows; row++) {
      const first = Math.floor(row / this.settings.tileRows) * shape[1];
      for (let column = 0; column < shape[1]; column++)
        visit(first + column, row * depth + column * width, row * depth + Math.min(depth, (column + 1) * width));
    }
  }

  /** The nearest codes on the given grids. */
  round(weights: Float32Array, { scales, offsets }: AffineGrids): Uint8Array {
    const [codes, { half }] = [new Uint8Array(weights.length), this];
    this.forEach((tile, start, end) => {
      const [scale, offset] = [scales[tile], this.offsetOf(scales[tile], offsets[tile])];
      for (let at = start; at < end; at++)
        codes[at] = Math.min(2 * half - 1, Math.max(0, half + Math.round((weights[at] - offset) / scale)));
    });
    return codes;
  }

  values({ codes, scales, offsets }: AffineTiles): Float32Array {
    const values = new Float32Array(codes.length);
    this.forEach((tile, start, end) => {
      const [scale, offset] = [scales[tile], this.offsetOf(scales[tile], offsets[tile])];
      for (let at = start; at < end; at++) values[at] = (codes[at] - this.half) * scale + offset;
    });
    return values;
  }

  private offsetOf(scale: number, given: number): number {
    return this.settings.zeroPoints ? (this.half - given) * scale : given;
  }
}

export interface AffineGrids {
  readonly scales: Float32Array;
  /** What the signed number 0 stands for, or with zero points, the code that stands for 0. */
  readonly offsets: Float32Array;
}

export interface AffineTiles extends AffineGrids {
  readonly codes: Uint8Array;
}

function readTiles({ grid, settings, shape, depth, half }: Tiling, parts: StoredParts): AffineTiles {
  if (!Number.isInteger(grid.bits)) parts.refuse(`cannot have affine codes of ${grid.bits} bits`);
  const offsets = settings.zeroPoints
    ? new Float32Array(parts.take('zeros', 'U8', shape).bytes())
    : parts.floats('offsets', 'F16', shape);
  if (settings.zeroPoints && offsets.some((zero) => zero >= 2 * half))
    parts.refuse('has a zero point beyond its codes');
  const codes = readCodes(parts, 'codes', grid.rows * depth, grid.bits);
  return { codes, scales: parts.floats('scales', 'F16', shape), offsets };
}

export const affineFormat: WeightFormat<AffineSettings> = {
  kind: 'affine',
  settings: affineSettings,
  decode(grid, settings, parts) {
    const tiling = new Tiling(grid, settings);
    const tiles = readTiles(tiling, parts);
    if (!settings.zeroPoints || tiling.shape[1] > 1) return tiling.values(tiles);
    const numbers = new Int16Array(tiling.values({ ...tiles, scales: tiles.scales.map(() => 1) }));
    const scales = Float32Array.from(
      { length: grid.rows },
      (_, row) => tiles.scales[Math.floor(row / settings.tileRows)],
    );
    return wholeNumbers(numbers, scales, grid);
  },
};

export function affineWeights(
  { grid, settings, shape }: Tiling,
  { codes, scales, offsets }: AffineTiles,
): LayerWeights {
  return encodedWeights(affineFormat, grid, settings, {
    codes: storedCodes(codes, grid.bits),
    scales: storedHalves(scales, shape),
    ...(settings.zeroPoints
      ? { zeros: storedBytes(new Uint8Array(offsets), shape) }
      : { offsets: storedHalves(offsets, shape) }),
  });
}

/** The inverse of `affineWeights`. */
export function tilesOf({ encoded }: LayerWeights, grid: Grid): { tiling: Tiling; tiles: AffineTiles } {
  const { kind, ...settings } = encoded?.format ?? { kind: 'plain' };
  if (!encoded || kind !== affineFormat.kind) throw new Error(`${kind} weights have no affine tiles`);
  const tiling = new Tiling(grid, affineSettings.parse(settings));
  return { tiling, tiles: readTiles(tiling, new StoredParts(kind, encoded.tensors)) };
}
