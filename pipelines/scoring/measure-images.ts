import type { Extractor } from '../../eval/extractors/features.js';
import { perceptualDistance } from '../../eval/perceptual-distance.js';
import type { ComparisonRow } from '../../eval/report/comparison.js';
import { Similarity } from '../../eval/similarity.js';
import { extractFeatures, StatisticsCollector, score } from '../../eval/statistics.js';
import { concatBatches, framesOf, type ImageBatch, imageAt } from '../../formats/images/batch.js';
import { concatenated } from '../../tensor/values.js';
import type { Job } from '../job.js';
import type { RangeStore } from '../long-runs/range-store.js';
import type { FidReference } from './fid-reference.js';

const SHOWN_IMAGES = 30;
/** Fewer are shown of large images, to keep the page small. */
const SHOWN_PIXELS = 2 ** 21;

type Figures = Pick<
  ComparisonRow,
  | 'count'
  | 'seconds'
  | 'fid'
  | 'fidInterval'
  | 'sfid'
  | 'inceptionScore'
  | 'psnr'
  | 'ssim'
  | 'fvd'
  | 'temporalPsnr'
  | 'perceptualDistance'
>;

export interface Measures {
  readonly fidReference?: FidReference;
  /** The network of the perceptual distance. With a `fidReference`, it is that one's extractor. */
  readonly perceiver?: Extractor;
}

/** The float model's row, which the others are held against. */
export interface FloatRow {
  readonly store: RangeStore;
  /** What the perceiver made of its images. */
  readonly perceived?: Float32Array;
}

function* eachImage(store: RangeStore, count: number): Generator<ImageBatch> {
  for (const { images } of store.read(count)) {
    for (let index = 0; index < images.count; index++) yield imageAt(images, index);
  }
}

/** Scores a row's images in the order of their seeds, so that no figure depends on who made them, or in what ranges. */
export async function measureImages(
  store: RangeStore,
  wanted: number,
  { floats, fidReference, perceiver }: Measures & { floats?: FloatRow },
  { task, job }: { task: string; job: Job },
): Promise<Figures & Pick<FloatRow, 'perceived'> & { pictures: ImageBatch }> {
  const collecting = { ...fidReference, keepFeatures: perceiver !== undefined };
  const collector = fidReference && new StatisticsCollector(fidReference.extractor, 'The samples', collecting);
  const partners = floats && eachImage(floats.store, wanted);
  const similarity = new Similarity();
  const features: Float32Array[] = [];
  const shown: ImageBatch[] = [];
  let [count, seconds] = [0, 0];
  await job.advance(task, 0);
  for (const range of store.read(wanted)) {
    const { images } = range;
    const most = Math.min(
      SHOWN_IMAGES,
      Math.ceil(SHOWN_PIXELS / ((images.frames ?? 1) * images.height * images.width)),
    );
    for (let index = 0; index < images.count; index++) {
      const image = imageAt(images, index);
      if (shown.length < most) shown.push(image);
      if (partners) similarity.add(partners.next().value, image);
    }
    if (collector) await collector.add(images);
    else if (perceiver) features.push((await extractFeatures(perceiver, framesOf(images))).pool);
    count += images.count;
    seconds += range.seconds;
    await job.advance(task, count / wanted);
  }
  const statistics = collector?.finish();
  const scores = statistics && fidReference && score(statistics, fidReference.reference);
  for (const warning of scores?.warnings ?? []) job.warn(warning);
  const { fid = null, fidInterval = null, sfid = null, inceptionScore = null, fvd = null } = scores ?? {};
  const { psnr = null, ssim = null, temporalPsnr = null } = partners ? similarity.means() : {};
  const pictures = concatBatches(shown);
  const ofClips = pictures.frames !== undefined && { fvd, temporalPsnr };
  const perceived = perceiver && (statistics?.features ?? concatenated(features));
  const perceptual = perceived && {
    perceptualDistance: floats?.perceived
      ? perceptualDistance(floats.perceived, perceived, count * (pictures.frames ?? 1))
      : null,
  };
  const figures = { count, seconds, fid, fidInterval, sfid, inceptionScore, psnr, ssim, ...perceptual, ...ofClips };
  return { ...figures, perceived, pictures };
}
