// The .npz of the ADM evaluator and pytorch-fid, plus a record of how it was made. docs/evaluation.md describes it.
import { statSync } from 'node:fs';
import { z } from 'zod';
import { accessing, fileError, parsing } from '../formats/file-errors.js';
import { parseWith } from '../formats/files.js';
import { InputFile } from '../formats/input-file.js';
import { readNpz, writeNpz } from '../formats/npz.js';
import { type StoredTensor, storedArray, storedBytes, toFloat64 } from '../formats/stored-tensor.js';
import { ZIP_MAGIC } from '../formats/zip.js';
import { sameShape } from '../tensor/tensor.js';
import type { Gaussian } from './moments.js';
import type { Statistics } from './statistics.js';

const FORMAT_VERSION = 1;
const RECORD = 'diffquant';

const versionSchema = z.looseObject({ version: z.int().min(1) });
const recordSchema = z.object({
  count: z.int().min(2),
  extractor: z.object({ name: z.string(), sha256: z.string(), resize: z.string() }),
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
  const { version } = parseWith(versionSchema, json, path);
  if (version > FORMAT_VERSION) {
    throw fileError(
      path,
      `it has format version ${version}, and this release reads up to ${FORMAT_VERSION}; update diffquant`,
    );
  }
  return parseWith(recordSchema, json, path);
}

/** Undefined if `path` is something else, such as images. */
export function readStatistics(path: string): Statistics | undefined {
  if (!accessing(path, 'read', () => statSync(path)).isFile() || !new InputFile(path).startsWith(ZIP_MAGIC)) {
    return undefined;
  }
  const arrays = readNpz(path);
  if (!arrays.has('mu') && !arrays.has('sigma')) return undefined;
  const record = arrays.get(RECORD);
  return {
    origin: path,
    ...(record && readRecord(path, record)),
    pool: readGaussian(path, arrays, ''),
    spatial: arrays.has('mu_s') || arrays.has('sigma_s') ? readGaussian(path, arrays, '_s') : undefined,
  };
}

export async function writeStatistics(path: string, { pool, spatial, count, extractor }: Statistics): Promise<void> {
  const arrays = new Map<string, StoredTensor>();
  for (const [suffix, gaussian] of [
    ['', pool],
    ['_s', spatial],
  ] as const) {
    if (!gaussian) continue;
    const n = gaussian.mean.length;
    arrays.set(`mu${suffix}`, storedArray('F64', gaussian.mean, [n]));
    arrays.set(`sigma${suffix}`, storedArray('F64', gaussian.covariance.data, [n, n]));
  }
  const record = Buffer.from(JSON.stringify({ version: FORMAT_VERSION, count, extractor }));
  if (extractor) arrays.set(RECORD, storedBytes(record, [record.length]));
  await writeNpz(path, arrays);
}
