// What a comparison measures FID and FVD against.

import { UserError } from '../../errors.js';
import { bundledStatistics, DATASET_EXTRACTOR } from '../../eval/extractors/extractor.js';
import type { Extractor } from '../../eval/extractors/features.js';
import type { VideoExtractor } from '../../eval/extractors/video.js';
import { checkFrames, extractFeatures, PAPER_COUNT, type Statistics } from '../../eval/statistics.js';
import { type ImageInput, inputName } from '../../formats/images/in-memory.js';
import type { Job } from '../job.js';
import type { NativeModel } from '../loading/model.js';
import type { RunSettings } from '../sampling/run.js';
import { meansDinov2 } from './dinov2.js';
import {
  chooseExtractor,
  chooseVideoExtractor,
  type FeatureOptions,
  openSample,
  recordedExtractor,
  type Sample,
  statisticsOf,
} from './features.js';

export interface FidReference {
  readonly extractor: Extractor;
  readonly videoExtractor?: VideoExtractor;
  readonly reference: Statistics;
}

/** A reference that is found and checked, and yet to be read. */
export interface FoundFidReference extends Omit<FidReference, 'reference'> {
  readonly sample: Sample;
  readonly name: string;
}

export async function findFidReference(
  { files, index: { dataset } }: NativeModel,
  makesClips: boolean,
  options: FeatureOptions & { readonly reference?: ImageInput; readonly count?: number },
  job: Job,
): Promise<FoundFidReference | undefined> {
  if (options.videoFeatures !== undefined) {
    if (!makesClips) throw new UserError(`${files.name} makes images, not clips; leave out --video-features`);
    if (options.reference === undefined) throw new UserError('FVD needs clips to measure against; give --reference');
    if (options.count === 1) throw new UserError('FVD needs at least 2 clips a row');
  }
  const input = options.reference ?? (dataset && bundledStatistics(dataset));
  if (options.count === 1 || input === undefined) {
    const cause =
      options.count === 1
        ? `they need at least 2 ${makesClips ? 'clips' : 'images'}`
        : 'to measure them, give --reference images';
    job.warn(`FID and sFID are left out; ${cause}`);
    return undefined;
  }
  const videoExtractor = chooseVideoExtractor(options);
  const sample = await openSample({ input, option: 'reference' }, { animations: makesClips, videoExtractor }, job);
  const features = options.features ?? recordedExtractor([sample]) ?? (dataset && DATASET_EXTRACTOR);
  const extractor = await chooseExtractor(
    { ...options, features },
    'statistics' in sample ? [sample.statistics] : [],
    job,
  );
  const bundled = `${makesClips ? 'clips made from ' : ''}the Fashion-MNIST test set`;
  return { extractor, videoExtractor, sample, name: inputName(options.reference ?? bundled, 'reference') };
}

/** The perceptual distance compares with the float model's images, so it needs no reference. */
export async function findPerceiver(
  found: FoundFidReference | undefined,
  options: FeatureOptions,
  job: Job,
): Promise<Extractor | undefined> {
  const isAsked = options.features !== undefined && meansDinov2(options.features);
  const extractor = found?.extractor ?? (isAsked ? await chooseExtractor(options, [], job) : undefined);
  return extractor?.isPerceptual ? extractor : undefined;
}

/** Tries the extractors on blanks, so that what they lack is found before the sampling and not after it. */
export async function readFidReference(
  { extractor, videoExtractor, sample }: FoundFidReference,
  { frames = 1, height, width }: RunSettings,
  job: Job,
): Promise<FidReference> {
  const blank = { count: 1, height, width, channels: 1, pixels: new Uint8Array(height * width) };
  await extractFeatures(extractor, blank);
  if (videoExtractor) {
    await extractFeatures(videoExtractor, { ...blank, frames, pixels: new Uint8Array(frames * height * width) });
  }
  const reference = await statisticsOf(sample, extractor, job, { videoExtractor });
  if (videoExtractor && reference.video) checkFrames(reference.video, videoExtractor.framesTaken(frames));
  return { extractor, videoExtractor, reference };
}

/** Scoring says this only for Inception, but a report should say it whatever the extractor. */
export function warnAboutCount(count: number, noun: string, job: Job): void {
  if (count >= PAPER_COUNT || job.warnings.some((warning) => /^The samples.*with papers/.test(warning))) return;
  job.warn(`${count} ${noun} a row are too few to compare with papers, which use ${PAPER_COUNT}; fewer raise FID`);
}
