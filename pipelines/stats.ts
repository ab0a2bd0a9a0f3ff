import { existsSync, realpathSync } from 'node:fs';
import { UserError } from '../errors.js';
import { checkExtractor, countOf, mergeStatistics, type Statistics, warningsAbout } from '../eval/statistics.js';
import { writeStatistics } from '../eval/statistics-file.js';
import { fileError } from '../formats/file-errors.js';
import { checkOutputFile } from '../formats/files.js';
import { Job, type JobOptions } from './job.js';
import {
  asksForExtractor,
  chooseExtractor,
  chooseVideoExtractor,
  type FeatureOptions,
  lacksFeatures,
  openSample,
  type Provenance,
  type Reading,
  statisticsOf,
  storedIn,
} from './scoring/features.js';

export interface StatsOptions extends JobOptions, FeatureOptions {
  /** A folder of images, an `.npz` of images, an IDX file, or statistics. Several are merged, in order. */
  readonly images: string | readonly string[];
  /** An `.npz` file. */
  readonly output: string;
  /** Also saves each image's features, which KID, precision and recall need. */
  readonly keepFeatures?: boolean;
}

export interface StatsResult {
  readonly output: string;
  /** Images or frames. */
  readonly count: number;
  /** Present if they are the frames of clips. */
  readonly clips?: number;
  /** Present if the file serves for FVD. */
  readonly videoExtractor?: string;
  /** Null if some of the inputs are statistics that do not record it. */
  readonly extractor: string | null;
  readonly dimensions: number;
  readonly spatialDimensions: number | null;
  readonly warnings: string[];
}

/** Refuses bad inputs before any image is read. It keeps no statistics, since there may be many shards. */
async function surveyInputs(
  paths: readonly string[],
  output: string,
  reading: Reading,
  job: Job,
): Promise<Provenance[]> {
  if (paths.length === 0) throw new UserError('There is nothing to take statistics of; give some images');
  const [stored, seen]: [Provenance[], Set<string>] = [[], new Set()];
  for (const path of paths) {
    const [statistics] = storedIn([await openSample(path, reading, job)]);
    const realPath = realpathSync(path);
    if (seen.has(realPath)) throw fileError(path, 'it is given twice, which would count its images twice');
    seen.add(realPath);
    if (existsSync(output) && realpathSync(output) === realPath) {
      throw new UserError(`The statistics would replace the ${statistics ? 'input' : 'images'}; give another output`);
    }
    if (!statistics) continue;
    countOf(statistics);
    if (reading.keepFeatures && !statistics.features) throw lacksFeatures(path);
    stored.push({ origin: path, extractor: statistics.extractor });
  }
  return stored;
}

/** Saves the feature statistics of some sets of images and statistics, taken together, for later scores. */
export async function stats(options: StatsOptions): Promise<StatsResult> {
  const { output } = options;
  const job = new Job(options);
  checkOutputFile(output);
  if (!/\.npz$/i.test(output)) throw fileError(output, 'statistics are written as .npz; give a name with that ending');
  const paths = [options.images].flat();
  const reading = { keepFeatures: options.keepFeatures, videoExtractor: chooseVideoExtractor(options) };
  const stored = await surveyInputs(paths, output, reading, job);
  const needsExtractor = asksForExtractor(options) || stored.length < paths.length;
  const extractor = needsExtractor ? chooseExtractor(options, stored, job) : undefined;
  for (const each of stored) checkExtractor(each, stored.find(({ extractor }) => extractor)?.extractor);
  const read = async (path: string): Promise<Statistics> =>
    statisticsOf(await openSample(path, reading, job), extractor, job, reading);
  let statistics = await read(paths[0]);
  for (const path of paths.slice(1)) {
    await job.pause();
    statistics = mergeStatistics([statistics, await read(path)], output);
  }
  await writeStatistics(output, statistics);
  return {
    output,
    count: countOf(statistics),
    ...(statistics.clips && { clips: statistics.clips }),
    ...(statistics.video && { videoExtractor: statistics.video.extractor.name }),
    extractor: statistics.extractor?.name ?? null,
    dimensions: statistics.pool.mean.length,
    spatialDimensions: statistics.spatial?.mean.length ?? null,
    warnings: [...job.warnings, ...warningsAbout(statistics)],
  };
}
