import { type Sinusoids, sinusoids } from '../../tensor/embedding.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Layer } from '../layer.js';
import type { Parameters } from '../parameters.js';

export interface TimeEmbeddingShape {
  readonly features: number;
  readonly width: number;
  readonly cosineFirst: boolean;
  readonly frequencyShift: number;
}

/** Sinusoids of the timestep, then a two-layer perceptron. */
export class TimeEmbedding {
  private readonly waves: Sinusoids;
  private readonly linear1: Layer;
  private readonly linear2: Layer;

  constructor(parameters: Parameters, { features, width, cosineFirst, frequencyShift }: TimeEmbeddingShape) {
    const half = Math.floor(features / 2);
    // Rounded step by step as PyTorch rounds, since a timestep of 999 magnifies any difference.
    const exponent = (index: number): number =>
      Math.fround(Math.fround(Math.fround(-Math.log(10000)) * index) / (half - frequencyShift));
    this.waves = {
      frequencies: Float32Array.from({ length: half }, (_, index) => Math.exp(exponent(index))),
      cosineFirst,
    };
    this.linear1 = parameters.linear('linear_1', features, width, { role: 'time-embedding' });
    this.linear2 = parameters.linear('linear_2', width, width, { role: 'time-embedding' });
  }

  /** [batch] to [batch, width], plus any other conditioning of that shape. */
  forward(timesteps: Tensor, condition?: Tensor): Tensor {
    const hidden = this.linear1.forward(sinusoids(timesteps, this.waves), { after: { activation: 'silu' } });
    return this.linear2.forward(hidden, { after: { residual: condition } });
  }
}
