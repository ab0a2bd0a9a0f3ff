// ParetoQ (Liu, Zhao, Huang and others, 2025): a learned scale for each row, and a grid that depends on the width. It is
// signs at 1 bit, equal bins at 1.58 and 2 bits, and LSQ above. This is its start, which `qat` goes on to train.
import { z } from 'zod';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import { peakOf } from '../../tensor/values.js';
import { TERNARY_BITS } from '../layer/quantized-layer.js';
import type { LayerMethod } from '../method.js';
import { ClippedLevels, type LevelRule, rowsOfWeights } from '../training/trainable/clipped-levels.js';
import { beforeRounding, encodingPass, roundingCost, WHOLE_WIDTHS } from '../training/trainable/formats.js';

export function paretoRule({ rows, taps, channels, bits }: Grid): LevelRule {
  const top = bits > 2 ? 2 ** (bits - 1) - 1 : 1;
  const gradientScale = 1 / Math.sqrt(rows * taps * channels * top);
  if (bits > 2) return { odd: false, unit: 1, inside: [-top - 1, top], gradientScale };
  const unit = bits === 1 ? 1 : bits === 2 ? 1 / 4 : 2 / 3;
  return { odd: bits !== TERNARY_BITS, unit, inside: [-1, 1], levelAlone: bits === 1, gradientScale };
}

function firstAlphas(weights: Float32Array, grid: Grid): Float32Array {
  return Float32Array.from(rowsOfWeights(weights, grid), (row) =>
    grid.bits === 1
      ? row.reduce((sum, weight) => sum + Math.abs(weight), 0) / row.length
      : peakOf(row) / paretoRule(grid).inside[1],
  );
}

export const paretoq: LayerMethod = {
  kind: 'weights',
  options: z.strictObject({}),
  calibrates: false,
  formatBits: WHOLE_WIDTHS.toSpliced(1, 0, TERNARY_BITS),
  cost: roundingCost,
  begin: () =>
    encodingPass((weights, grid) =>
      new ClippedLevels(grid, paretoRule(grid)).encode(weights, firstAlphas(weights, grid)),
    ),
  form(definition, parts, rates) {
    const { grid, weights } = beforeRounding(definition, parts);
    return new ClippedLevels(grid, paretoRule(grid)).form(weights, firstAlphas(weights.data, grid), rates);
  },
};
