import { UserError } from '../errors.js';
import { INCEPTION } from '../eval/extractors/inception.js';
import { type ResizeName, resizeRecordedAs } from '../eval/extractors/preprocess.js';
import { type KernelDistance, kernelDistance } from '../eval/kid.js';
import { NEIGHBOURS, precisionRecall } from '../eval/precision-recall.js';
import { type Scores, type Statistics, score } from '../eval/statistics.js';
import { holdsImages } from '../eval/statistics-file.js';
import { fileError } from '../formats/file-errors.js';
import { type ImageInput, inputName } from '../formats/images/in-memory.js';
import { Tensor } from '../tensor/tensor.js';
import { Job, type JobOptions } from './job.js';
import {
  asksForExtractor,
  checkInceptionWidth,
  chooseExtractor,
  chooseVideoExtractor,
  type FeatureOptions,
  lacksFeatures,
  openImageSample,
  openSample,
  type Reading,
  type Sample,
  statisticsOf,
  storedIn,
} from './scoring/features.js';

export interface FidOptions extends JobOptions, FeatureOptions {
  /** The samples: a folder of images, an `.npz` of images, an IDX file, statistics, or pictures in memory. */
  readonly a: ImageInput;
  /** The reference, likewise. */
  readonly b: ImageInput;
  /** These two hold every image's features in memory, so they are computed only on request. */
  readonly kid?: boolean;
  readonly precisionRecall?: boolean;
}

export interface FidResult extends Omit<Scores, 'count'> {
  readonly kid: KernelDistance | null;
  readonly precision: number | null;
  readonly recall: number | null;
  /** Scores compare only with others from the same extractor and resize. Null if neither side records them. */
  readonly extractor: string | null;
  readonly resize: ResizeName | null;
  /** The number of images or frames on each side, where it is known. */
  readonly counts: [number | null, number | null];
  /** Present if either side holds clips: the number on each. */
  readonly clips?: [number | null, number | null];
  /** Present with FVD. */
  readonly videoExtractor?: string;
}

function holdsClips(sample: Sample): boolean {
  return Boolean('statistics' in sample ? sample.statistics.clips : sample.images.holdsClips);
}

/** Against clips, the other side's animations give all their frames too. */
async function openSides({ a, b }: FidOptions, reading: Reading, job: Job): Promise<Sample[]> {
  const sides = [
    await openSample({ input: a, option: 'a' }, reading, job),
    await openSample({ input: b, option: 'b' }, reading, job),
  ];
  if (reading.videoExtractor || !sides.some(holdsClips)) return sides;
  return Promise.all(
    sides.map((side) => ('given' in side ? openImageSample(side.given, { animations: true }, job) : side)),
  );
}

/** Where a side's per-image features come from. The ADM reference files hold images beside their statistics. */
async function featureSample(sample: Sample, least: number, job: Job): Promise<Sample> {
  if (!('statistics' in sample) || sample.statistics.features) {
    const [path, count] =
      'images' in sample ? [sample.name, sample.images.count] : [sample.statistics.origin, sample.statistics.count];
    const noun = 'images' in sample && holdsClips(sample) ? 'clips' : 'images';
    if (count && count < least)
      throw fileError(path, `precision and recall need ${least} ${noun}, and it holds ${count}`);
    return sample;
  }
  const { origin } = sample.statistics;
  if (!holdsImages(origin)) throw lacksFeatures(origin);
  return featureSample(await openImageSample({ input: origin, option: 'images' }, {}, job), least, job);
}

function featureRows({ origin, features, pool }: Statistics): Tensor {
  if (!features) throw lacksFeatures(origin);
  return Tensor.of(features, [features.length / pool.mean.length, pool.mean.length]);
}

async function scoreEachImage(
  options: FidOptions,
  rows: readonly Tensor[],
  job: Job,
): Promise<Pick<FidResult, 'kid' | 'precision' | 'recall'>> {
  const [a, b] = rows;
  if (rows.length > 0 && a.length(1) !== b.length(1)) {
    throw new UserError(
      `${inputName(options.a, 'a')} has ${a.length(1)} features and ${inputName(options.b, 'b')} has ${b.length(1)}; use one extractor`,
    );
  }
  const kid = options.kid ? await kernelDistance(a, b, (done) => job.advance('Computing KID', done)) : null;
  const coverage = options.precisionRecall
    ? await precisionRecall(a, b, (done) => job.advance('Computing precision and recall', done))
    : { precision: null, recall: null };
  return { kid, ...coverage };
}

/** The scores of a set of images, or of its statistics, against a reference. */
export async function fid(options: FidOptions): Promise<FidResult> {
  const job = new Job(options);
  const reading = {
    keepFeatures: options.kid || options.precisionRecall,
    videoExtractor: chooseVideoExtractor(options),
  };
  const samples = await openSides(options, reading, job);
  const sources: Sample[] = [];
  for (const sample of reading.keepFeatures ? samples : []) {
    sources.push(await featureSample(sample, options.precisionRecall ? NEIGHBOURS + 1 : 2, job));
  }
  const needsExtractor = asksForExtractor(options) || [...samples, ...sources].some((sample) => 'images' in sample);
  const extractor = needsExtractor ? await chooseExtractor(options, storedIn(samples), job) : undefined;
  if (extractor?.identity.name === INCEPTION) storedIn(samples).forEach(checkInceptionWidth);
  const read = (sample: Sample): Promise<Statistics> => statisticsOf(sample, extractor, job, reading);
  const [a, b] = [await read(samples[0]), await read(samples[1])];
  const { count: _, warnings, ...scores } = score(a, b);
  const rows: Tensor[] = [];
  for (const [side, source] of sources.entries()) {
    rows.push(featureRows(source === samples[side] ? [a, b][side] : await read(source)));
  }
  const identity = a.extractor ?? b.extractor;
  return {
    ...scores,
    ...(await scoreEachImage(options, rows, job)),
    extractor: identity?.name ?? null,
    resize: resizeRecordedAs(identity?.resize) ?? null,
    counts: [a.count ?? null, b.count ?? null],
    ...((a.clips ?? b.clips) && { clips: [a.clips ?? null, b.clips ?? null] }),
    ...(a.video && b.video && { videoExtractor: a.video.extractor.name }),
    warnings: [...job.warnings, ...warnings],
  };
}
