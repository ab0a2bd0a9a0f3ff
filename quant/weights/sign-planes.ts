// A sum of planes of signs, one for each bit. Each plane has a float16 scale for each run of `groupSize` weights in a row.

import { z } from 'zod';
import { storedHalves } from '../../formats/weights/stored-tensor.js';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import { readCodes, storedCodes } from './bit-stream.js';
import { encodedWeights, type LayerWeights, type WeightFormat } from './format.js';
import { forEachRun, runsShape } from './runs.js';
import { wholeNumbers } from './whole-numbers.js';

export interface SignPlanes {
  /** Bit p of a code is set where plane p is negative. */
  readonly codes: Uint8Array;
  /** [rows][runs][planes] */
  readonly scales: Float32Array;
}

export function scalesShape(grid: Grid): [rows: number, runs: number, planes: number] {
  return [...runsShape(grid), grid.bits];
}

export function planeValues({ codes, scales }: SignPlanes, grid: Grid): Float32Array {
  const values = new Float32Array(codes.length);
  forEachRun(grid, (run, start, end) => {
    for (let plane = 0; plane < grid.bits; plane++) {
      const scale = scales[run * grid.bits + plane];
      for (let at = start; at < end; at++) values[at] += (1 - 2 * ((codes[at] >> plane) & 1)) * scale;
    }
  });
  return values;
}

export const signPlanesFormat: WeightFormat = {
  kind: 'sign-planes',
  settings: z.strictObject({}),
  decode(grid, _, parts) {
    if (!Number.isInteger(grid.bits)) parts.refuse(`cannot have ${grid.bits} planes of signs`);
    const codes = readCodes(parts, 'codes', grid.rows * grid.taps * grid.channels, grid.bits);
    const scales = parts.floats('scales', 'F16', scalesShape(grid));
    if (scales.length > grid.rows) return planeValues({ codes, scales }, grid);
    const signs = new Int16Array(codes).map((code) => 1 - 2 * code);
    return wholeNumbers(signs, scales, grid);
  },
};

export function planeWeights({ codes, scales }: SignPlanes, grid: Grid): LayerWeights {
  const tensors = { codes: storedCodes(codes, grid.bits), scales: storedHalves(scales, scalesShape(grid)) };
  return encodedWeights(signPlanesFormat, grid, {}, tensors);
}
