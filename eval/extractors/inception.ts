import { fileError } from '../../formats/file-errors.js';
import { partsOf } from '../../formats/images/batch.js';
import { readWeightFile } from '../../formats/weights/checkpoint.js';
import { INCEPTION_INPUT, loadInception } from '../../models/inception.js';
import { scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import { allFinite } from '../../tensor/values.js';
import type { Extractor, ExtractorOptions } from './features.js';
import { STANDARD_WEIGHTS, sha256OfFile, standardWeights } from './inception-weights.js';
import { preprocess, resizeNamed } from './preprocess.js';

export const INCEPTION = 'inception';

/** Enough for the last blocks, which see 64 positions an image, to make good use of their weights. */
const IMAGES_PER_CALL = 8;

interface Loaded {
  readonly path: string;
  readonly network: ReturnType<typeof loadInception>;
}

/** The standard weights have a known hash, so they are not fetched until there are images. */
export function openInception(options: ExtractorOptions): Extractor {
  const resize = resizeNamed(options.resize);
  const given = options.inceptionWeights ?? (process.env.DIFFQUANT_INCEPTION_WEIGHTS || undefined);
  const sha256 = given === undefined ? STANDARD_WEIGHTS.sha256 : sha256OfFile(given);
  const load = (path: string): Loaded => ({ path, network: loadInception(path, readWeightFile(path)) });
  let loading = given === undefined ? undefined : Promise.resolve(load(given));

  return {
    identity: { name: INCEPTION, sha256, resize: resize.recorded },
    async *extract(batch) {
      loading ??= standardWeights(options).then(load);
      const { path, network } = await loading;
      const { height, width, channels } = INCEPTION_INPUT;
      for (const part of partsOf(batch, IMAGES_PER_CALL)) {
        const { count } = part;
        const features = scope(() => {
          const images = Tensor.empty([count, height, width, channels]);
          preprocess(part, INCEPTION_INPUT, resize, images.data);
          return network(images);
        });
        if (!Object.values(features).every(allFinite)) throw fileError(path, 'its features hold a NaN or an infinity');
        yield { count, ...features };
      }
    },
  };
}
