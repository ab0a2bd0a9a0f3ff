// Asymmetric rounding to nearest: each tile's grid runs from its least weight to its greatest. It is where `dl-qat`,
// `qa-blora` and `qvgen` start.
import type { LayerMethod } from '../method.js';
import { AffineLayer, affineForm, SMALLEST_SCALE } from '../training/trainable/affine.js';
import { encodingPass, roundingCost, WHOLE_WIDTHS } from '../training/trainable/formats.js';
import { type AffineGrids, type AffineSettings, affineSettings, affineWeights, Tiling } from '../weights/affine.js';
import { asHalves } from '../weights/whole-numbers.js';

/** A grid with a zero point has to contain 0. A tile of equal weights is its offset alone. */
function coveringGrids(weights: Float32Array, tiling: Tiling): AffineGrids {
  const { shape, half, settings } = tiling;
  const [lows, highs] = [Infinity, -Infinity].map((far) =>
    new Float32Array(shape[0] * shape[1]).fill(settings.zeroPoints ? 0 : far),
  );
  tiling.forEach((tile, start, end) => {
    for (let at = start; at < end; at++) {
      lows[tile] = Math.min(lows[tile], weights[at]);
      highs[tile] = Math.max(highs[tile], weights[at]);
    }
  });
  const steps = lows.map((low, tile) => (highs[tile] - low) / (2 * half - 1));
  const scales = asHalves(steps.map((step) => Math.max(SMALLEST_SCALE, step)));
  const offsets = settings.zeroPoints
    ? lows.map((low, tile) => Math.min(2 * half - 1, Math.round(-low / scales[tile])))
    : asHalves(lows.map((low, tile) => low + half * steps[tile]));
  return { scales, offsets };
}

export const affine: LayerMethod<AffineSettings> = {
  kind: 'weights',
  options: affineSettings,
  calibrates: false,
  formatBits: WHOLE_WIDTHS,
  cost: roundingCost,
  begin: (_, settings) =>
    encodingPass((weights, grid) => {
      const tiling = new Tiling(grid, settings);
      const grids = coveringGrids(weights, tiling);
      return affineWeights(tiling, { ...grids, codes: tiling.round(weights, grids) });
    }, true),
  form: (definition, parts, rates) => affineForm(new AffineLayer(definition, parts), rates),
};
