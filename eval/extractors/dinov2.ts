// The features of FD-DINOv2 (Stein et al., 2023).

import { sha256Of } from '../../formats/digests.js';
import { fileError } from '../../formats/file-errors.js';
import { partsOf } from '../../formats/images/batch.js';
import type { WeightSource } from '../../formats/weights/source.js';
import { DINOV2_INPUT, loadDinov2 } from '../../models/dinov2.js';
import { binary } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import { allFinite } from '../../tensor/values.js';
import type { Extractor } from './features.js';
import { sha256OfFile } from './inception-weights.js';
import { preprocess, type ResizeName, resizeNamed } from './preprocess.js';

const IMAGES_PER_CALL = 4;
/** ImageNet's mean and deviation, for values from −1 to 1. */
const MEAN = Tensor.of(Float32Array.from([0.485, 0.456, 0.406], (mean) => 2 * mean - 1));
const DEVIATION = Tensor.of(Float32Array.from([0.229, 0.224, 0.225], (deviation) => 2 * deviation));

export function openDinov2(name: string, source: WeightSource, resizeName: ResizeName = 'pil'): Extractor {
  const [resize, network] = [resizeNamed(resizeName), loadDinov2(source)];
  const weights = source.files().filter((path) => !path.endsWith('.json'));
  const { height, width, channels } = DINOV2_INPUT;
  return {
    identity: { name, sha256: sha256Of(weights.map(sha256OfFile).join()), resize: resize.recorded },
    isPerceptual: true,
    async *extract(batch) {
      for (const part of partsOf(batch, IMAGES_PER_CALL)) {
        const pool = scope(() => {
          const images = Tensor.empty([part.count, height, width, channels]);
          preprocess(part, DINOV2_INPUT, resize, images.data);
          return toArray(network(binary('div', binary('sub', images, MEAN), DEVIATION)));
        });
        if (!allFinite(pool)) throw fileError(source.origin, 'its features hold a NaN or an infinity');
        yield { count: part.count, pool };
      }
    },
  };
}
