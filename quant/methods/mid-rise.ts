// The weight quantizer of SAQ (Liu, Cai and Zhuang, 2021): evenly spaced levels from −α to α, none of them zero, with one
// learned α for a layer. It starts with the least squared error.
import { z } from 'zod';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import type { LayerMethod } from '../method.js';
import { ClippedLevels } from '../training/trainable/clipped-levels.js';
import { beforeRounding, encodingPass, roundingCost, WHOLE_WIDTHS } from '../training/trainable/formats.js';

export function midRiseLevels(grid: Grid): ClippedLevels {
  return new ClippedLevels(grid, { odd: true, unit: 1 / (2 ** grid.bits - 1), inside: [-1, 1] });
}

export const midRise: LayerMethod = {
  kind: 'weights',
  options: z.strictObject({}),
  calibrates: false,
  formatBits: WHOLE_WIDTHS,
  cost: roundingCost,
  begin: () =>
    encodingPass((weights, grid) => {
      const levels = midRiseLevels(grid);
      return levels.encode(weights, Float32Array.of(levels.bestAlpha(weights)));
    }),
  form(definition, parts, rates) {
    const { grid, weights } = beforeRounding(definition, parts);
    const levels = midRiseLevels(grid);
    return levels.form(weights, Float32Array.of(levels.bestAlpha(weights.data)), rates);
  },
};
