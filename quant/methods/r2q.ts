// R2Q (Chen, Shi, Huo and Wu, 2025): each group of weights is a scaled vector of signs, and what is left of it another.
// The paper has two such planes; here there is one for each bit.
import { z } from 'zod';
import type { Grid } from '../../tensor/quantized/integer-matrix.js';
import { sizeOf } from '../../tensor/tensor.js';
import type { LayerMethod } from '../method.js';
import { encodingPass, type Rounded, refittedForm, roundingCost } from '../training/trainable/formats.js';
import { forEachRun } from '../weights/runs.js';
import { planeValues, planeWeights, scalesShape } from '../weights/sign-planes.js';
import { asHalves } from '../weights/whole-numbers.js';

export function residualSigns(weights: Float32Array, grid: Grid): Rounded {
  const [left, codes] = [weights.slice(), new Uint8Array(weights.length)];
  const means = new Float32Array(sizeOf(scalesShape(grid)));
  forEachRun(grid, (run, start, end) => {
    for (let plane = 0; plane < grid.bits; plane++) {
      let sum = 0;
      for (let at = start; at < end; at++) sum += Math.abs(left[at]);
      const mean = sum / (end - start);
      for (let at = start; at < end; at++) {
        const negative = Number(left[at] < 0);
        codes[at] |= negative << plane;
        left[at] -= (1 - 2 * negative) * mean;
      }
      means[run * grid.bits + plane] = mean;
    }
  });
  const planes = { codes, scales: asHalves(means) };
  return { values: planeValues(planes, grid), encode: () => planeWeights(planes, grid) };
}

export const r2q: LayerMethod = {
  kind: 'weights',
  options: z.strictObject({}),
  calibrates: false,
  formatBits: [1, 2, 3, 4],
  cost: roundingCost,
  begin: () => encodingPass((weights, grid) => residualSigns(weights, grid).encode(), true),
  form: (definition, parts, { rate }) => refittedForm(definition, parts, rate, residualSigns),
};
