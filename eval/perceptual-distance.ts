import { framesOf, type ImageBatch, imageAt } from '../formats/images/batch.js';
import type { Extractor } from './extractors/features.js';
import { extractFeatures } from './statistics.js';

function cosineDistance(a: Float32Array, b: Float32Array): number {
  const dot = (x: Float32Array, y: Float32Array): number => x.reduce((sum, value, i) => sum + value * y[i], 0);
  return 1 - dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));
}

/** The mean cosine distance between the features of paired images or frames. */
export class PerceptualDistance {
  private pairs = 0;
  private total = 0;

  constructor(private readonly extractor: Extractor) {}

  async add(a: ImageBatch, b: ImageBatch): Promise<void> {
    const featuresAt = async (batch: ImageBatch, index: number): Promise<Float32Array> =>
      (await extractFeatures(this.extractor, imageAt(framesOf(batch), index))).pool;
    for (let index = 0; index < framesOf(a).count; index++, this.pairs++) {
      this.total += cosineDistance(await featuresAt(a, index), await featuresAt(b, index));
    }
  }

  mean(): number | null {
    return this.pairs > 0 ? this.total / this.pairs : null;
  }
}
