import { existsSync, realpathSync } from 'node:fs';
import { UserError } from '../errors.js';
import { checkExtractor, countOf, mergeStatistics, type Statistics, warningsAbout } from '../eval/statistics.js';
import { writeStatistics } from '../eval/statistics-file.js';
import { fileError } from '../formats/file-errors.js';
import { checkOutputFile } from '../formats/files.js';
import type { ImageInput, MemoryImages } from '../formats/images/in-memory.js';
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
  /** A folder of images, an `.npz` of images, an IDX file, statistics, or pictures in memory. Several are merged, in order. */
  readonly images: ImageInput | readonly ImageInput[];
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

/** Each path is a set of its own. Pictures in memory that follow one another make one set, as a folder's do. */
function setsIn(images: StatsOptions['images']): ImageInput[] {
  if (!Array.isArray(images)) return [images as ImageInput];
  const sets: (string | MemoryImages[])[] = [];
  for (const input of images.flat()) {
    const last = sets.at(-1);
    if (typeof input === 'string') sets.push(input);
    else if (Array.isArray(last)) last.push(input);
    else sets.push([input]);
  }
  return sets as ImageInput[];
}

/** Refuses bad inputs before any image is read. It keeps no statistics, since there may be many shards. */
async function surveyInputs(
  inputs: readonly ImageInput[],
  output: string,
  reading: Reading,
  job: Job,
): Promise<Provenance[]> {
  if (inputs.length === 0) throw new UserError('There is nothing to take statistics of; give some images');
  const [stored, seen]: [Provenance[], Set<string>] = [[], new Set()];
  for (const input of inputs) {
    const [statistics] = storedIn([await openSample({ input, option: 'images' }, reading, job)]);
    if (typeof input !== 'string') continue;
    const realPath = realpathSync(input);
    if (seen.has(realPath)) throw fileError(input, 'it is given twice, which would count its images twice');
    seen.add(realPath);
    if (existsSync(output) && realpathSync(output) === realPath) {
      throw new UserError(`The statistics would replace the ${statistics ? 'input' : 'images'}; give another output`);
    }
    if (!statistics) continue;
    countOf(statistics);
    if (reading.keepFeatures && !statistics.features) throw lacksFeatures(input);
    stored.push({ origin: input, extractor: statistics.extractor });
  }
  return stored;
}

/** Saves the feature statistics of some sets of images and statistics, taken together, for later scores. */
export async function stats(options: StatsOptions): Promise<StatsResult> {
  const { output } = options;
  const job = new Job(options);
  checkOutputFile(output);
  if (!/\.npz$/i.test(output)) throw fileError(output, 'statistics are written as .npz; give a name with that ending');
  const inputs = setsIn(options.images);
  const reading = { keepFeatures: options.keepFeatures, videoExtractor: chooseVideoExtractor(options) };
  const stored = await surveyInputs(inputs, output, reading, job);
  const needsExtractor = asksForExtractor(options) || stored.length < inputs.length;
  const extractor = needsExtractor ? await chooseExtractor(options, stored, job) : undefined;
  for (const each of stored) checkExtractor(each, stored.find(({ extractor }) => extractor)?.extractor);
  const read = async (input: ImageInput): Promise<Statistics> =>
    statisticsOf(await openSample({ input, option: 'images' }, reading, job), extractor, job, reading);
  let statistics = await read(inputs[0]);
  for (const input of inputs.slice(1)) {
    await job.pause();
    statistics = mergeStatistics([statistics, await read(input)], output);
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
