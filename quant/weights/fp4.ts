// 4-bit floats (E2M1). NVFP4 has an E4M3 scale for each 16 channels and a float32 for the layer; MXFP4 has a power of two
// for each 32.
import { z } from 'zod';
import { storedBytes, storedFloats } from '../../formats/weights/stored-tensor.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { type Fp4Rule, fp4BlockSize, roundFp4 } from '../../tensor/quantized/fp4.js';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import { Tensor } from '../../tensor/tensor.js';
import { readCodes, storedCodes } from './bit-stream.js';
import { encodedWeights, type LayerWeights, type WeightFormat } from './format.js';

const MAGNITUDES = [0, 0.5, 1, 1.5, 2, 3, 4, 6];
const SIGN = 8;
/** Indexed by twice a magnitude. */
const CODE_OF = Uint8Array.from({ length: 13 }, (_, twice) => MAGNITUDES.indexOf(twice / 2));
/** What each byte stands for as a block's scale. The bytes beyond these are negative or NaN. */
const E4M3 = Array.from(
  { length: 127 },
  (_, byte) => ((byte < 8 ? 2 * byte : 8 + (byte & 7)) / 8) * 2 ** ((byte >> 3) - 7),
);
const E8M0 = Array.from({ length: 255 }, (_, byte) => 2 ** (byte - 127));

function blocksShape({ rows, taps, channels }: Grid, size: number): number[] {
  return [rows, taps * Math.ceil(channels / size)];
}

/** Each tap's channels begin a block, so that a weight's blocks line up with those of its input. */
function forEachBlock(grid: Grid, size: number, visit: (block: number, start: number, end: number) => void): void {
  const { rows, taps, channels } = grid;
  for (let line = 0, block = 0; line < rows * taps; line++) {
    for (let at = 0; at < channels; at += size)
      visit(block++, line * channels + at, line * channels + Math.min(channels, at + size));
  }
}

function fp4Format(kind: string, size: number, scaleOf: readonly number[]): WeightFormat {
  return {
    kind,
    settings: z.strictObject({}),
    decode(grid, _, parts) {
      if (grid.bits !== 4 || grid.groupSize !== size) parts.refuse(`must have 4 bits and groups of ${size} in ${kind}`);
      const codes = readCodes(parts, 'codes', grid.rows * grid.taps * grid.channels, 4);
      const bytes = parts.take('blockScales', 'U8', blocksShape(grid, size)).bytes();
      if (bytes.some((byte) => byte >= scaleOf.length)) parts.refuse('has an impossible block scale');
      const [scale] = scaleOf === E4M3 ? parts.floats('scale', 'F32', [1]) : [1];
      const values = new Float32Array(codes.length);
      forEachBlock(grid, size, (block, start, end) => {
        const step = Math.fround(scale * scaleOf[bytes[block]]);
        for (let at = start; at < end; at++)
          values[at] = MAGNITUDES[codes[at] % SIGN] * (codes[at] < SIGN ? step : -step);
      });
      return values;
    },
  };
}

export const nvfp4Format = fp4Format('nvfp4', fp4BlockSize('six'), E4M3);
export const mxfp4Format = fp4Format('mxfp4', fp4BlockSize('mx'), E8M0);

export function roundToFp4(
  weights: Float32Array,
  grid: Grid,
  rule: Fp4Rule,
): { values: Float32Array; encode(): LayerWeights } {
  const size = fp4BlockSize(rule);
  const shape = blocksShape(grid, size);
  const blockScales = new Float32Array(shape[0] * shape[1]);
  const [values, scale] = scope(() => {
    const rounded = roundFp4(Tensor.of(weights, [1, grid.rows * grid.taps, grid.channels]), rule, { blockScales });
    return [toArray(rounded.values), rounded.tensorScales];
  });
  function encode(): LayerWeights {
    const [format, scaleOf] = rule === 'mx' ? [mxfp4Format, E8M0] : [nvfp4Format, E4M3];
    const byteOf = new Map(scaleOf.map((value, byte) => [value, byte]));
    const [codes, bytes] = [new Uint8Array(values.length), new Uint8Array(blockScales.length)];
    forEachBlock(grid, size, (block, start, end) => {
      bytes[block] = byteOf.get(blockScales[block]) as number;
      const half = (scale[0] * blockScales[block]) / 2 || 1;
      for (let at = start; at < end; at++)
        codes[at] = CODE_OF[Math.round(Math.abs(values[at]) / half)] + (values[at] < 0 ? SIGN : 0);
    });
    const tensors = { codes: storedCodes(codes, 4), blockScales: storedBytes(bytes, shape) };
    return encodedWeights(format, grid, {}, rule === 'mx' ? tensors : { ...tensors, scale: storedFloats(scale, [1]) });
  }
  return { values, encode };
}
