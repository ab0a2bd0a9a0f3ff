// Evenly spaced levels within a clip α that is learned, with the gradients of LSQ (Esser, McKinstry, Bablani, Appuswamy
// and Modha, 2020).

import type { Grid } from '../../../tensor/quantized/integer-matrix.js';
import { Tensor } from '../../../tensor/tensor.js';
import { peakOf } from '../../../tensor/values.js';
import type { LayerWeights } from '../../weights/format.js';
import { type Ladder, ladderOf, levelWeights, nearestCode, nearestCodes } from '../../weights/levels.js';
import { asHalves } from '../../weights/whole-numbers.js';
import { withGradients } from '../custom-gradient.js';
import { parameter } from '../optimizer.js';
import type { TrainableWeights, WeightRates } from './form.js';

const SMALLEST_ALPHA = 1e-5;
const LARGEST_HALF = 65504;
const [SEARCH_TRIALS, SEARCH_RATIO] = [24, 0.92];

/** How a method lays its levels. A weight is measured as u = w / α. */
export interface LevelRule {
  readonly odd: boolean;
  /** The format's unit, as a share of α. */
  readonly unit: number;
  /** A weight has a gradient where u lies strictly between these. */
  readonly inside: readonly [low: number, high: number];
  /** Makes α's slope the level alone, where it is usually the level less u inside. */
  readonly levelAlone?: boolean;
  /** Multiplies α's gradient. */
  readonly gradientScale?: number;
}

/** A layer's levels. Each α covers a row, or one covers them all. */
export class ClippedLevels {
  readonly ladder: Ladder;

  constructor(
    private readonly grid: Grid,
    private readonly rule: LevelRule,
  ) {
    this.ladder = ladderOf(grid.bits, rule.odd);
  }

  unitsOf(alphas: Float32Array): Float32Array {
    return asHalves(alphas.map((alpha) => Math.max(SMALLEST_ALPHA, alpha) * this.rule.unit));
  }

  encode(weights: Float32Array, alphas: Float32Array): LayerWeights {
    const units = this.unitsOf(alphas);
    return levelWeights(this.grid, this.rule.odd, nearestCodes(weights, units, this.ladder), units);
  }

  /** The α with the least squared error over these weights, of which each may count by its column's `importance`. */
  bestAlpha(weights: Float32Array, importance?: Float32Array): number {
    const { ladder, rule } = this;
    const peak = Math.max(SMALLEST_ALPHA, peakOf(weights));
    const widest = peak / (ladder.lowest + ladder.spacing * (ladder.count - 1));
    let best = { unit: widest, error: Infinity };
    for (let trial = 0, unit = widest; trial < SEARCH_TRIALS; trial++, unit *= SEARCH_RATIO) {
      let error = 0;
      for (let at = 0; at < weights.length; at++) {
        const miss = weights[at] - (ladder.lowest + ladder.spacing * nearestCode(weights[at] / unit, ladder)) * unit;
        error += miss * miss * (importance ? importance[at] : 1);
      }
      if (error < best.error) best = { unit, error };
    }
    return best.unit / rule.unit;
  }

  /** Learns `latent`, which is [rows, depth], and α. */
  form(latent: Tensor, firstAlphas: Float32Array, { rate, scaleRate }: WeightRates): TrainableWeights {
    const mean = firstAlphas.reduce((sum, alpha) => sum + alpha, 0) / firstAlphas.length;
    const alphas = parameter(firstAlphas, [firstAlphas.length, 1], scaleRate * mean, {
      bounds: [SMALLEST_ALPHA, LARGEST_HALF],
    });
    return {
      parameters: [{ values: latent, rate: rate * mean * this.rule.unit * this.ladder.spacing }, alphas],
      weight: () => this.rounded(latent, alphas.values),
      finish: () => this.encode(latent.data, alphas.values.data),
    };
  }

  private rounded(latent: Tensor, alphas: Tensor): Tensor {
    const { ladder, rule } = this;
    const [[low, high], { levelAlone, gradientScale = 1 }] = [rule.inside, rule];
    const [value, mask, slope] = Array.from({ length: 3 }, () => Tensor.empty(latent.shape));
    const [weights, values, masks, slopes] = [latent.data, value.data, mask.data, slope.data];
    const span = latent.size / alphas.size;
    for (const [row, unit] of this.unitsOf(alphas.data).entries()) {
      const alpha = Math.max(SMALLEST_ALPHA, alphas.data[row]);
      for (let at = row * span, end = at + span; at < end; at++) {
        const level = ladder.lowest + ladder.spacing * nearestCode(unit && weights[at] / unit, ladder);
        const u = weights[at] / alpha;
        const inside = Number(u > low) & Number(u < high);
        values[at] = level * unit;
        masks[at] = inside;
        slopes[at] = gradientScale * (level * rule.unit - (levelAlone ? 0 : inside * u));
      }
    }
    return withGradients(value, [latent, mask], [alphas, slope]);
  }
}

/** The format's rows, each as a view. */
export function rowsOfWeights(weights: Float32Array, { rows }: Grid): Float32Array[] {
  const depth = weights.length / rows;
  return Array.from({ length: rows }, (_, row) => weights.subarray(row * depth, (row + 1) * depth));
}
