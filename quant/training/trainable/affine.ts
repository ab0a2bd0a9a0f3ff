// Ways to learn weights on affine grids.
import type { LayerDefinition } from '../../../models/layer.js';
import { binary, unary } from '../../../tensor/elementwise.js';
import { toArray } from '../../../tensor/layout.js';
import { scope } from '../../../tensor/memory.js';
import { roundValues } from '../../../tensor/quantized/rounding.js';
import { Tensor } from '../../../tensor/tensor.js';
import { overTiles } from '../../layer/pooled-low-rank.js';
import type { LayerParts } from '../../layer/quantized-layer.js';
import { type AffineSettings, type AffineTiles, affineWeights, type Tiling, tilesOf } from '../../weights/affine.js';
import { asHalves } from '../../weights/whole-numbers.js';
import { withGradients } from '../custom-gradient.js';
import type { NetworkInfo } from '../method.js';
import { type Parameter, parameter } from '../optimizer.js';
import { needsLayers } from '../student.js';
import type { TrainableWeights, WeightRates } from './form.js';
import { beforeRounding, needsUntrained } from './formats.js';

/** Float16 still has four bits here. */
export const SMALLEST_SCALE = 2 ** -20;

/** `whyUnsupported` for a method that starts from the `affine` pass, with these of its options. */
export function needsAffine(subject: NetworkInfo, wanted: Partial<AffineSettings>): string | undefined {
  for (const { definition } of subject.chosen) {
    const rounding = subject.roundingOf(definition);
    if (rounding?.name !== 'affine')
      return `needs weights that affine has rounded, and ${definition.name} has none; give it that pass, or exclude it`;
    const given = rounding.options as Record<string, unknown>;
    const wrong = Object.entries(wanted).find(([key, value]) => given[key] !== value);
    if (wrong) return `needs affine with "${wrong[0]}": ${wrong[1]}`;
  }
  return needsLayers(subject) ?? needsUntrained(subject);
}

/** A layer as the `affine` pass left it. */
export class AffineLayer {
  readonly tiling: Tiling;
  readonly tiles: AffineTiles;
  /** In float. */
  readonly weights: Tensor;
  readonly meanStep: number;

  constructor(definition: LayerDefinition, parts: LayerParts) {
    const { grid, weights } = beforeRounding(definition, parts);
    ({ tiling: this.tiling, tiles: this.tiles } = tilesOf(parts.integers, grid));
    this.weights = weights;
    this.meanStep = this.tiles.scales.reduce((sum, scale) => sum + scale, 0) / this.tiles.scales.length;
  }

  /** Gives each weight its tile's value. */
  spread(values: Tensor): Tensor {
    const { grid, settings, width, depth } = this.tiling;
    return overTiles(values, settings.tileRows, width).narrow(0, 0, grid.rows).narrow(1, 0, depth);
  }

  /** Each tile's scale, to be learned at `rate` times the mean. */
  learnedScales(rate: number): Parameter {
    return parameter(this.tiles.scales, this.tiling.shape, rate * this.meanStep, { bounds: [SMALLEST_SCALE, 65504] });
  }

  /** scale * (code - zero), straight through and with LSQ's gradients. `zeros` are whole. */
  round(latent: Tensor, scales: Tensor, zeros: Tensor): Tensor {
    const { grid, settings, width, depth } = this.tiling;
    const byRow = (values: Tensor): Tensor => overTiles(values, settings.tileRows, 1).narrow(0, 0, grid.rows);
    return roundValues(latent, {
      bits: grid.bits,
      width: depth,
      groupSize: width,
      steps: byRow(scales),
      zeros: byRow(zeros),
    });
  }

  /** scale * number + offset, for the nearest signed number. */
  roundWithOffsets(latent: Tensor, scales: Tensor, offsets: Tensor): Tensor {
    const [spread, { half, shape }] = [this.spread(offsets), this.tiling];
    const zeros = Tensor.of(new Float32Array(scales.size).fill(half), shape);
    return binary('add', this.round(binary('sub', latent, spread), scales, zeros), spread);
  }
}

/** Learns every weight, and each tile's scale and its offset or zero point. */
export function affineForm(layer: AffineLayer, { rate, scaleRate }: WeightRates): TrainableWeights {
  const { tiling, tiles, weights, meanStep } = layer;
  const { zeroPoints } = tiling.settings;
  const scales = layer.learnedScales(scaleRate);
  const offsets = zeroPoints
    ? parameter(tiles.offsets, tiling.shape, scaleRate * tiling.half, { bounds: [0, 2 * tiling.half - 1] })
    : parameter(tiles.offsets, tiling.shape, scaleRate * meanStep);
  const stored = ({ values }: Parameter): Tensor =>
    withGradients(Tensor.of(asHalves(values.data), values.shape), [values]);
  const grids = (): [Tensor, Tensor] => [stored(scales), zeroPoints ? unary('round', offsets.values) : stored(offsets)];
  const weight = (): Tensor =>
    zeroPoints ? layer.round(weights, ...grids()) : layer.roundWithOffsets(weights, ...grids());
  return {
    parameters: [{ values: weights, rate: rate * meanStep }, scales, offsets],
    weight,
    finish: () =>
      scope(() => {
        const [scales, offsets] = grids().map(toArray);
        return affineWeights(tiling, { codes: tiling.round(toArray(weight()), { scales, offsets }), scales, offsets });
      }),
  };
}
