// What fid, stats and compare share: opening a sample, choosing its extractor, and collecting its statistics.
import { basename } from 'node:path';
import { UserError } from '../../errors.js';
import { bundledExtractorFor, DEFAULT_EXTRACTOR, openExtractor } from '../../eval/extractors/extractor.js';
import type { Extractor } from '../../eval/extractors/features.js';
import { INCEPTION } from '../../eval/extractors/inception.js';
import { type ResizeName, resizeRecordedAs } from '../../eval/extractors/preprocess.js';
import { openVideoExtractor, type VideoExtractor } from '../../eval/extractors/video.js';
import { type Collecting, checkExtractor, type Statistics, StatisticsCollector } from '../../eval/statistics.js';
import { readStatistics } from '../../eval/statistics-file.js';
import { fileError, oneLine } from '../../formats/file-errors.js';
import { type ImageInput, inputName } from '../../formats/images/in-memory.js';
import { type ImageSource, openImages } from '../../formats/images/source.js';
import { POOLED } from '../../models/inception.js';
import type { Job } from '../job.js';
import { isPublishedDinov2, locateDinov2, meansDinov2 } from './dinov2.js';

const READ_BATCH = 16;

export interface FeatureOptions {
  /** The feature extractor: `inception`, `dinov2`, `fashion`, a DINOv2's Hub id or folder, or the path of an ONNX file. */
  readonly features?: string;
  /** The path of Inception's weights. By default they come from a cache, or are downloaded. */
  readonly inceptionWeights?: string;
  /** Whose resizing to follow. The default is that of the statistics given, or else `pytorch-fid`, and `pil` for DINOv2. */
  readonly resize?: ResizeName;
  /** The path of a video extractor as ONNX, such as I3D, for FVD. With it, folders are read as clips. */
  readonly videoFeatures?: string;
}

export interface Reading extends Collecting {
  /** Whether an animated file gives all its frames, as it does with a video extractor. */
  readonly animations?: boolean;
}

/** Images or statistics, and the option that they were given as. */
export interface Given {
  readonly input: ImageInput;
  readonly option: string;
}

/** One side of a score: statistics, or images that are yet to be read. */
export type Sample =
  { readonly statistics: Statistics } | { readonly given: Given; readonly name: string; readonly images: ImageSource };

/** What stored statistics say about how they were made. */
export type Provenance = Pick<Statistics, 'origin' | 'extractor'>;

export function chooseVideoExtractor({ videoFeatures }: FeatureOptions): VideoExtractor | undefined {
  return videoFeatures === undefined ? undefined : openVideoExtractor(videoFeatures);
}

export async function openImageSample(
  given: Given,
  { animations, videoExtractor }: Reading,
  job: Job,
): Promise<Sample> {
  const name = inputName(given.input, given.option);
  const onAnimation = (): void =>
    job.warn(`${name}: only the first frame of each animation was read; with --video-features they are clips`);
  // The Python tools take pixels as they are stored, whatever a photograph's EXIF orientation.
  const options = { upright: false, animations, clips: Boolean(videoExtractor), onAnimation };
  const images = await openImages(given.input, options, given.option);
  if (images.count >= 2) return { given, name, images };
  const wanted = images.holdsClips ? 'clips (each an animated file, or a folder of frames)' : 'images';
  throw fileError(name, `statistics need at least 2 ${wanted}, and it holds 1`);
}

export async function openSample(given: Given, reading: Reading, job: Job): Promise<Sample> {
  const statistics = typeof given.input === 'string' && readStatistics(given.input, reading);
  if (!statistics) return openImageSample(given, reading, job);
  if (reading.videoExtractor) {
    if (!statistics.video) {
      throw fileError(
        statistics.origin,
        'it has no statistics for FVD; give the clips, or statistics saved with --video-features',
      );
    }
    checkExtractor(statistics.video, reading.videoExtractor.identity);
  }
  return { statistics };
}

export function storedIn(samples: readonly Sample[]): Statistics[] {
  return samples.flatMap((sample) => ('statistics' in sample ? sample.statistics : []));
}

function knownExtractor(stored: readonly Provenance[]): string | undefined {
  const isNamed = (name: string): boolean => name === INCEPTION || isPublishedDinov2(name);
  return stored
    .map(({ extractor }) => (extractor && isNamed(extractor.name) ? extractor.name : bundledExtractorFor(extractor)))
    .find(Boolean);
}

/** The built-in extractor that made one of the samples, if any did. */
export function recordedExtractor(samples: readonly Sample[]): string | undefined {
  return knownExtractor(storedIn(samples));
}

/** The extractor that the options ask for. What they leave open follows the stored statistics, which must then fit. */
export async function chooseExtractor(
  options: FeatureOptions,
  stored: readonly Provenance[],
  job: Job,
): Promise<Extractor> {
  const { features = knownExtractor(stored) ?? DEFAULT_EXTRACTOR, inceptionWeights } = options;
  if (features !== INCEPTION && inceptionWeights !== undefined) {
    throw new UserError(
      `--inception-weights has no use with the extractor ${oneLine(features)}; pass --features inception`,
    );
  }
  const resize = options.resize ?? stored.map(({ extractor }) => resizeRecordedAs(extractor?.resize)).find(Boolean);
  const onDownload = (fraction: number): void => job.report('Downloading the Inception weights', fraction);
  const extractor = meansDinov2(features)
    ? await locateDinov2(features, resize, job)
    : openExtractor(features, { inceptionWeights, resize, signal: job.options.signal, onDownload });
  for (const each of stored) checkExtractor(each, extractor.identity);
  return extractor;
}

/** Other tools' files show their extractor only by their width, which is better seen before the images are read. */
export function checkInceptionWidth({ origin, pool: { mean } }: Statistics): void {
  if (mean.length === POOLED) return;
  throw fileError(
    origin,
    `it has ${mean.length} features and Inception has ${POOLED}; pass its extractor as --features`,
  );
}

export function asksForExtractor({ features, inceptionWeights, resize }: FeatureOptions): boolean {
  return (features ?? inceptionWeights ?? resize) !== undefined;
}

export async function statisticsOf(
  sample: Sample,
  extractor: Extractor | undefined,
  job: Job,
  collecting: Collecting = {},
): Promise<Statistics> {
  if ('statistics' in sample) {
    checkExtractor(sample.statistics, extractor?.identity);
    return sample.statistics;
  }
  if (!extractor) throw new RangeError('images need an extractor');
  const task = `Reading ${basename(sample.name)}`;
  const collector = new StatisticsCollector(extractor, sample.name, collecting);
  let done = 0;
  await job.advance(task, 0);
  for await (const batch of sample.images.batches(READ_BATCH)) {
    await collector.add(batch);
    done += batch.count;
    await job.advance(task, done / sample.images.count);
  }
  return collector.finish();
}

export function lacksFeatures(path: string): UserError {
  return fileError(
    path,
    'KID, precision and recall need the features of each image; give the images, or statistics saved with --keep-features',
  );
}
