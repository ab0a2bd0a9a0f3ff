import { type Sinusoids, sinusoids } from '../../tensor/embedding.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Layer } from '../layer.js';
import type { Parameters } from '../parameters.js';

export interface TimeEmbeddingShape {
  readonly features: number;
  readonly width: number;
  readonly cosineFirst: boolean;
  readonly frequencyShift: number;
  /** The width of a vector that is projected and added to the sinusoids. */
  readonly addedWidth?: number;
  /** True by default. */
  readonly bias?: boolean;
}

export function timeWaves({ features, cosineFirst, frequencyShift }: Omit<TimeEmbeddingShape, 'width'>): Sinusoids {
  const half = Math.floor(features / 2);
  // Rounded step by step as PyTorch rounds, since a timestep of 999 magnifies any difference.
  const exponent = (index: number): number =>
    Math.fround(Math.fround(Math.fround(-Math.log(10000)) * index) / (half - frequencyShift));
  return {
    frequencies: Float32Array.from({ length: half }, (_, index) => Math.exp(exponent(index))),
    cosineFirst,
  };
}

/** Sinusoids of the timestep, then a two-layer perceptron. */
export class TimeEmbedding {
  private readonly waves: Sinusoids;
  private readonly projection?: Layer;
  private readonly linear1: Layer;
  private readonly linear2: Layer;

  constructor(parameters: Parameters, shape: TimeEmbeddingShape) {
    const { features, width, addedWidth, bias } = shape;
    this.waves = timeWaves(shape);
    if (addedWidth)
      this.projection = parameters.linear('cond_proj', addedWidth, features, { role: 'time-embedding', bias: false });
    this.linear1 = parameters.linear('linear_1', features, width, { role: 'time-embedding', bias });
    this.linear2 = parameters.linear('linear_2', width, width, { role: 'time-embedding', bias });
  }

  /** [batch] to [batch, width], plus any other conditioning of that shape. */
  forward(timesteps: Tensor, condition?: Tensor, added?: Tensor): Tensor {
    const waves = sinusoids(timesteps, this.waves);
    const features = (added && this.projection?.forward(added, { after: { residual: waves } })) ?? waves;
    const hidden = this.linear1.forward(features, { after: { activation: 'silu' } });
    return this.linear2.forward(hidden, { after: { residual: condition } });
  }
}
