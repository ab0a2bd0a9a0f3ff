import type { Tensor } from '../../../tensor/tensor.js';
import type { LayerWeights } from '../../weights/format.js';
import type { Parameter } from '../optimizer.js';

export interface TrainableWeights {
  readonly parameters: readonly Parameter[];
  /** [outputs, taps * inputs] */
  weight(): Tensor;
  finish(): LayerWeights;
}

export interface WeightRates {
  /** In steps of the layer's grid. */
  readonly rate: number;
  /** As a share of each row's scale. */
  readonly scaleRate: number;
  /** Starts each weight at its code, so that only a steady gradient changes that. Otherwise it starts from the float weight. */
  readonly fromCodes?: boolean;
}
