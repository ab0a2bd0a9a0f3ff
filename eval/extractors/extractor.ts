// docs/evaluation.md states what an extractor's ONNX file takes and gives.

import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import { UserError } from '../../errors.js';
import { fileError, oneLine } from '../../formats/file-errors.js';
import { partsOf } from '../../formats/images/batch.js';
import { InputFile } from '../../formats/input-file.js';
import { type OnnxModel, type OnnxValue, readOnnx } from '../../formats/onnx.js';
import { describeInput } from '../../models/onnx/graph.js';
import { packagePath } from '../../paths.js';
import { channelsFirst, toArray } from '../../tensor/layout.js';
import { Tensor } from '../../tensor/tensor.js';
import { allFinite } from '../../tensor/values.js';
import { featureGraph } from './feature-graph.js';
import type { Extractor, ExtractorIdentity, ExtractorOptions } from './features.js';
import { INCEPTION, openInception } from './inception.js';
import { preprocess, resizeNamed } from './preprocess.js';

export const DEFAULT_EXTRACTOR = INCEPTION;
export const BUNDLED_EXTRACTORS = ['fashion'] as const;
/** The one that suits every data set whose statistics are bundled. */
export const DATASET_EXTRACTOR = 'fashion';

/** Input pixels in one call of an extractor whose batch size is free. */
const PIXELS_PER_CALL = 2 ** 19;
/** A covariance of this side takes half a gigabyte. */
export const MOST_FEATURES = 8192;

function bundledFile(name: string): string {
  return packagePath('assets', `${name}-features.onnx`);
}

/** The statistics of a bundled data set's test split. */
export function bundledStatistics(name: string): string {
  return packagePath('assets', `${name}-test-stats.npz`);
}

/** Of the file, then of its weights, since those may lie in other files. */
export function hashOf(path: string, { graph }: OnnxModel = readOnnx(path)): string {
  const file = new InputFile(path);
  const hash = createHash('sha256').update(file.read(0, file.size));
  for (const tensor of graph.initializers.values()) hash.update(tensor.bytes());
  return hash.digest('hex');
}

export function bundledExtractorFor(identity: Pick<ExtractorIdentity, 'sha256'> | undefined): string | undefined {
  return identity && BUNDLED_EXTRACTORS.find((name) => hashOf(bundledFile(name)) === identity.sha256);
}

function locate(name: string): string {
  if (BUNDLED_EXTRACTORS.some((bundled) => bundled === name)) return bundledFile(name);
  const fix = 'pass --features inception, dinov2, fashion or the path of an ONNX file';
  if (!existsSync(name)) throw new UserError(`Unknown extractor "${oneLine(name)}"; ${fix}`);
  return name;
}

/** With undefined for a free length. */
export function fixedLengths(input: OnnxValue | undefined): (number | undefined)[] | undefined {
  return input?.dims?.map((dim) => (typeof dim === 'number' && dim > 0 ? dim : undefined));
}

function readInput(path: string, { graph: { inputs } }: OnnxModel): { name: string; lengths: (number | undefined)[] } {
  const lengths = fixedLengths(inputs[0]);
  if (inputs.length !== 1 || lengths?.length !== 4 || ![1, 3].includes(lengths[1] ?? 3)) {
    const found = inputs.map(describeInput).join(', ') || 'none';
    const hint = lengths?.length === 5 ? '; give a video extractor as --video-features' : '';
    throw fileError(path, `an extractor has one input of shape [N, 1 or 3, H, W]; found ${found}${hint}`);
  }
  return { name: inputs[0].name, lengths };
}

export function readOutputs(path: string, { graph: { outputs } }: OnnxModel): string[] {
  const names = outputs.map(({ name }) => name);
  if (names.length === 1) return names;
  if (names.includes('pool')) return names.includes('spatial') ? ['pool', 'spatial'] : ['pool'];
  throw fileError(path, `an extractor has one output, or one named "pool"; found ${names.join(', ') || 'none'}`);
}

/** Drops the rows that only filled a fixed batch. */
export function firstRows(path: string, values: Float32Array, rows: number, count: number): Float32Array {
  const width = values.length / rows;
  if (!Number.isInteger(width) || width < 1 || width > MOST_FEATURES) {
    throw fileError(path, `it gives ${width} features for each image; expected 1 to ${MOST_FEATURES}`);
  }
  const kept = values.subarray(0, count * width);
  if (!allFinite(kept)) throw fileError(path, 'its features hold a NaN or an infinity');
  return kept;
}

export function openExtractor(name: string, options: ExtractorOptions = {}): Extractor {
  if (name === INCEPTION) return openInception(options);
  const resize = resizeNamed(options.resize);
  const path = locate(name);
  const model = readOnnx(path);
  const input = readInput(path, model);
  const run = featureGraph(path, model, { input: input.name, outputs: readOutputs(path, model) });
  const sha256 = hashOf(path, model);

  return {
    identity: { name: bundledExtractorFor({ sha256 }) ?? basename(path), sha256, resize: resize.recorded },
    async *extract(batch) {
      const [fixedRows, channels = 3, height = batch.height, width = batch.width] = input.lengths;
      const step = fixedRows ?? Math.ceil(PIXELS_PER_CALL / (height * width));
      for (const part of partsOf(batch, step)) {
        const { count } = part;
        const rows = fixedRows ?? count;
        const values = new Float32Array(rows * channels * height * width);
        preprocess(part, { channels, height, width }, resize, values);
        const planes = toArray(channelsFirst(Tensor.of(values, [rows, height, width, channels])));
        const outputs = await run(Tensor.of(planes, [rows, channels, height, width]));
        const [pool, spatial] = outputs.map((output) => firstRows(path, output, rows, count));
        yield { count, pool, spatial };
      }
    },
  };
}
