// The .npz of the ADM evaluator, pytorch-fid and clean-fid, plus a record of how it was made: see docs/evaluation.md.

import { statSync } from 'node:fs';
import { z } from 'zod';
import { accessing, fileError, parsing } from '../formats/file-errors.js';
import { checkFormatVersion, parseWith } from '../formats/files.js';
import { InputFile } from '../formats/input-file.js';
import { readNpz, writeNpz } from '../formats/npz.js';
import {
  type StoredTensor,
  storedArray,
  storedBytes,
  storedFloats,
  toFloat32,
  toFloat64,
} from '../formats/weights/stored-tensor.js';
import { ZIP_MAGIC } from '../formats/zip.js';
import { sameShape } from '../tensor/tensor.js';
import { allFinite } from '../tensor/values.js';
import { MOST_FEATURES } from './extractors/extractor.js';
import type { ClassSums } from './inception-score.js';
import { type Gaussian, Moments } from './moments.js';
import type { Statistics } from './statistics.js';

const FORMAT_VERSION = 1;
const RECORD = 'diffquant';
/** clean-fid's name. */
const FEATURES = 'feats';
const CLASS_SUMS = 'class_sums';

const extractorSchema = z.object({ name: z.string(), sha256: z.string(), resize: z.string() });
const recordSchema = z.object({
  count: z.int().min(2),
  extractor: extractorSchema.optional(),
  clips: z.int().min(1).optional(),
  video: z.object({ count: z.int().min(2), frames: z.int().min(1), extractor: extractorSchema }).optional(),
});

type Arrays = ReadonlyMap<string, StoredTensor>;

function readGaussian(path: string, arrays: Arrays, suffix: string): Gaussian {
  const [mu, sigma] = [arrays.get(`mu${suffix}`), arrays.get(`sigma${suffix}`)];
  const n = mu?.shape.length === 1 ? mu.shape[0] : 0;
  if (!mu || !sigma || n === 0 || !sameShape(sigma.shape, [n, n])) {
    throw fileError(path, `statistics need mu${suffix} of shape [D] and sigma${suffix} of shape [D,D]`);
  }
  const [mean, data] = [toFloat64(mu), toFloat64(sigma)];
  if (!mean.every(Number.isFinite) || !data.every(Number.isFinite)) {
    throw fileError(path, `mu${suffix} or sigma${suffix} holds a NaN or an infinity`);
  }
  return { mean, covariance: { rows: n, columns: n, data } };
}

function readRecord(path: string, stored: StoredTensor): z.output<typeof recordSchema> {
  const json: unknown = parsing(path, 'statistics file', () => JSON.parse(Buffer.from(stored.bytes()).toString()));
  return parseWith(recordSchema, checkFormatVersion(json, FORMAT_VERSION, path), path);
}

/** A row is a block's count, its sum of p·log p, and its sum of p for each class. */
function readClassSums(path: string, stored: StoredTensor): ClassSums[] {
  const [values, [rows, width]] = [toFloat64(stored), stored.shape];
  const damaged = (): Error => fileError(path, `its ${CLASS_SUMS} are damaged`);
  if (stored.shape.length !== 2 || rows < 1 || width < 3 || !values.every(Number.isFinite)) throw damaged();
  return Array.from({ length: rows }, (_, row) => {
    const sums = values.subarray(row * width, (row + 1) * width);
    if (sums[0] < 1) throw damaged();
    return { count: sums[0], negativeEntropy: sums[1], probabilities: sums.subarray(2) };
  });
}

function storedClassSums(blocks: readonly ClassSums[]): StoredTensor {
  const width = 2 + blocks[0].probabilities.length;
  const values = new Float64Array(blocks.length * width);
  for (const [row, { count, negativeEntropy, probabilities }] of blocks.entries()) {
    values.set([count, negativeEntropy, ...probabilities], row * width);
  }
  return storedArray('F64', values, [blocks.length, width]);
}

function readFeatures(path: string, stored: StoredTensor, width = stored.shape[1]): Float32Array {
  const { shape } = stored;
  if (shape.length !== 2 || shape[0] < 2 || shape[1] !== width || width < 1 || width > MOST_FEATURES) {
    throw fileError(path, `${FEATURES} has shape [${shape}]; expected a row of features for each of 2 or more images`);
  }
  const features = toFloat32(stored);
  if (!allFinite(features)) throw fileError(path, `${FEATURES} holds a NaN or an infinity`);
  return features;
}

/** clean-fid's files for KID hold the features and nothing else. */
function fromFeatures(path: string, stored: StoredTensor): Statistics {
  const features = readFeatures(path, stored);
  const moments = new Moments(stored.shape[1]);
  moments.add(features);
  return { origin: path, pool: moments.gaussian(), count: stored.shape[0], features };
}

/** Undefined if `path` is something else, such as images. Each image's features are large, and read only on request. */
export function readStatistics(
  path: string,
  { keepFeatures = false }: { keepFeatures?: boolean } = {},
): Statistics | undefined {
  if (!accessing(path, 'read', () => statSync(path)).isFile() || !new InputFile(path).startsWith(ZIP_MAGIC)) {
    return undefined;
  }
  const arrays = readNpz(path);
  const [stored, features, classSums] = [RECORD, FEATURES, CLASS_SUMS].map((name) => arrays.get(name));
  if (!arrays.has('mu') && !arrays.has('sigma')) return features && fromFeatures(path, features);
  const { video, ...record } = stored ? readRecord(path, stored) : { video: undefined };
  const pool = readGaussian(path, arrays, '');
  return {
    origin: path,
    ...record,
    ...(video && { video: { origin: path, ...video, pool: readGaussian(path, arrays, '_v') } }),
    pool,
    classSums: classSums && readClassSums(path, classSums),
    features: keepFeatures && features ? readFeatures(path, features, pool.mean.length) : undefined,
    spatial: arrays.has('mu_s') || arrays.has('sigma_s') ? readGaussian(path, arrays, '_s') : undefined,
  };
}

/** Whether a file of statistics has images as well. */
export function holdsImages(path: string): boolean {
  return readNpz(path).has('arr_0');
}

export async function writeStatistics(path: string, statistics: Statistics): Promise<void> {
  const { pool, spatial, count, extractor, classSums, features, clips, video } = statistics;
  const arrays = new Map<string, StoredTensor>();
  for (const [suffix, gaussian] of [
    ['', pool],
    ['_s', spatial],
    ['_v', video?.pool],
  ] as const) {
    if (!gaussian) continue;
    const n = gaussian.mean.length;
    arrays.set(`mu${suffix}`, storedArray('F64', gaussian.mean, [n]));
    arrays.set(`sigma${suffix}`, storedArray('F64', gaussian.covariance.data, [n, n]));
  }
  if (classSums) arrays.set(CLASS_SUMS, storedClassSums(classSums));
  if (features) arrays.set(FEATURES, storedFloats(features, [features.length / pool.mean.length, pool.mean.length]));
  const ofClips = { clips, video: video && { count: video.count, frames: video.frames, extractor: video.extractor } };
  const record = Buffer.from(JSON.stringify({ version: FORMAT_VERSION, count, extractor, ...ofClips }));
  if (count) arrays.set(RECORD, storedBytes(record, [record.length]));
  await writeNpz(path, arrays);
}
