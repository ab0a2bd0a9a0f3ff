// LLM-QAT (Liu, Oğuz, Zhao and others, 2023): symmetric rows that clip nothing, fitted afresh as `qat` trains them on what
// the float model generates.
import { z } from 'zod';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import { peakOf } from '../../tensor/values.js';
import type { LayerMethod } from '../method.js';
import { rowsOfWeights } from '../training/trainable/clipped-levels.js';
import { encodingPass, type Rounded, refittedForm, roundingCost, WHOLE_WIDTHS } from '../training/trainable/formats.js';
import { ladderOf, levelValues, levelWeights, nearestCodes } from '../weights/levels.js';
import { asHalves } from '../weights/whole-numbers.js';

/** The lowest code is never used, so 2 bits give three levels. */
export function symmetricRows(weights: Float32Array, grid: Grid): Rounded {
  const ladder = ladderOf(grid.bits, false);
  const units = asHalves(Float32Array.from(rowsOfWeights(weights, grid), (row) => peakOf(row) / (-ladder.lowest - 1)));
  const codes = nearestCodes(weights, units, ladder);
  return { values: levelValues(codes, units, ladder), encode: () => levelWeights(grid, false, codes, units) };
}

export const llmQat: LayerMethod = {
  kind: 'weights',
  options: z.strictObject({}),
  calibrates: false,
  formatBits: WHOLE_WIDTHS.slice(1),
  cost: roundingCost,
  begin: () => encodingPass((weights, grid) => symmetricRows(weights, grid).encode()),
  form: (definition, parts, { rate }) => refittedForm(definition, parts, rate, symmetricRows),
};
