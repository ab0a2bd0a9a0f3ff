import { existsSync, realpathSync } from 'node:fs';
import { basename } from 'node:path';
import { UserError } from '../errors.js';
import { bundledExtractorFor, DEFAULT_EXTRACTOR, type Extractor, openExtractor } from '../eval/extractor.js';
import { checkExtractor, type Statistics, StatisticsCollector, score, warningsAbout } from '../eval/statistics.js';
import { readStatistics, writeStatistics } from '../eval/statistics-file.js';
import { fileError } from '../formats/file-errors.js';
import { checkOutputFile } from '../formats/files.js';
import { type ImageSource, openImages } from '../formats/image-source.js';
import { Job, type JobOptions } from './job.js';

const READ_BATCH = 32;

export interface FeatureOptions {
  /** The feature extractor: `fashion`, or the path of an ONNX file. */
  readonly features?: string;
}

export interface FidOptions extends JobOptions, FeatureOptions {
  /** Each is a folder of images, an `.npz` of images, an IDX file, or statistics. */
  readonly a: string;
  readonly b: string;
}

export interface FidResult {
  readonly fid: number;
  /** Null unless both sides have spatial features. */
  readonly sfid: number | null;
  /** Scores compare only with others from the same extractor. Null if neither side records one. */
  readonly extractor: string | null;
  /** The number of images on each side, where it is known. */
  readonly counts: [number | null, number | null];
  readonly warnings: string[];
}

export interface StatsOptions extends JobOptions, FeatureOptions {
  /** A folder of images, an `.npz` of images, or an IDX file. */
  readonly images: string;
  /** An `.npz` file. */
  readonly output: string;
}

export interface StatsResult {
  readonly output: string;
  readonly count: number;
  readonly extractor: string;
  readonly dimensions: number;
  readonly spatialDimensions: number | null;
  readonly warnings: string[];
}

/** One side of a score: statistics, or images that are yet to be read. */
export type Sample = { readonly statistics: Statistics } | { readonly path: string; readonly images: ImageSource };

export async function openSample(path: string): Promise<Sample> {
  const statistics = readStatistics(path);
  if (statistics) return { statistics };
  const images = await openImages(path);
  if (images.count < 2) throw fileError(path, 'statistics need at least 2 images, and it holds 1');
  return { path, images };
}

/** The bundled extractor that made one of the samples, if any did. */
export function recordedExtractor(samples: readonly Sample[]): string | undefined {
  return samples
    .map((sample) => ('statistics' in sample ? bundledExtractorFor(sample.statistics.extractor) : undefined))
    .find(Boolean);
}

export async function statisticsOf(sample: Sample, extractor: Extractor | undefined, job: Job): Promise<Statistics> {
  if ('statistics' in sample) {
    checkExtractor(sample.statistics, extractor?.identity);
    return sample.statistics;
  }
  if (!extractor) throw new RangeError('images need an extractor');
  const task = `Reading ${basename(sample.path)}`;
  const collector = new StatisticsCollector(extractor, sample.path);
  let done = 0;
  await job.advance(task, 0);
  for await (const batch of sample.images.batches(READ_BATCH)) {
    await collector.add(batch);
    done += batch.count;
    await job.advance(task, done / sample.images.count);
  }
  return collector.finish();
}

/** FID and sFID between two sets of images or statistics. */
export async function fid(options: FidOptions): Promise<FidResult> {
  const job = new Job(options);
  const samples = [await openSample(options.a), await openSample(options.b)];
  const stored = samples.flatMap((sample) => ('statistics' in sample ? sample.statistics : []));
  const name = options.features ?? (stored.length < 2 ? (recordedExtractor(samples) ?? DEFAULT_EXTRACTOR) : undefined);
  const extractor = name === undefined ? undefined : openExtractor(name);
  for (const statistics of stored) checkExtractor(statistics, extractor?.identity);
  const [a, b] = [await statisticsOf(samples[0], extractor, job), await statisticsOf(samples[1], extractor, job)];
  const { warnings, ...scores } = score(a, b);
  const counts: FidResult['counts'] = [a.count ?? null, b.count ?? null];
  return { ...scores, extractor: (a.extractor ?? b.extractor)?.name ?? null, counts, warnings };
}

/** Saves the feature statistics of a set of images, for later scores against it. */
export async function stats(options: StatsOptions): Promise<StatsResult> {
  const { output } = options;
  const job = new Job(options);
  checkOutputFile(output);
  if (!/\.npz$/i.test(output)) throw fileError(output, 'statistics are written as .npz; give a name with that ending');
  const sample = await openSample(options.images);
  if ('statistics' in sample) throw fileError(options.images, 'it already holds statistics; give images');
  if (existsSync(output) && realpathSync(output) === realpathSync(options.images)) {
    throw new UserError('The statistics would replace the images; give another output');
  }
  const extractor = openExtractor(options.features ?? DEFAULT_EXTRACTOR);
  const statistics = await statisticsOf(sample, extractor, job);
  await writeStatistics(output, statistics);
  return {
    output,
    count: sample.images.count,
    extractor: extractor.identity.name,
    dimensions: statistics.pool.mean.length,
    spatialDimensions: statistics.spatial?.mean.length ?? null,
    warnings: warningsAbout(statistics),
  };
}
