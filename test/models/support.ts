import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { ExecutionContext } from 'ava';
import crc32 from 'crc-32';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { type StoredTensor, storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import type { DenoiserInput } from '../../models/network.js';
import { encode, type TextEncoder } from '../../models/text/encoder.js';
import { packagePath } from '../../paths.js';
import { reshape, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Generator } from '../../tensor/random.js';
import { type Shape, sizeOf, Tensor } from '../../tensor/tensor.js';
import { tempFolder } from '../formats/support.js';

const TOLERANCE = 1e-4;

export type Weights = Map<string, StoredTensor>;

export interface Model {
  readonly config: Record<string, unknown>;
  readonly weights: Weights;
}

export function fixture(...path: string[]): string {
  return packagePath('test', 'fixtures', 'models', ...path);
}

/** Mirrors `seeded_weight` in test/reference/random_models.py. */
export function seededWeight(key: string, shape: Shape): StoredTensor {
  const uniform = new Generator(crc32.str(key) >>> 0).uniform(sizeOf(shape));
  const amplitude = shape.length > 1 ? Math.sqrt(3 / sizeOf(shape.slice(1))) : 0.3;
  const centre = shape.length === 1 && key.endsWith('weight') ? 1 : 0;
  return storedFloats(
    uniform.map((value) => centre + (2 * value - 1) * amplitude),
    shape,
  );
}

/** The inputs and outputs that diffusers or transformers recorded for a case. */
export function recorded(name: string): Record<string, Tensor> {
  const { tensors } = readSafetensors(fixture(`${name}.safetensors`));
  return Object.fromEntries([...tensors].map(([key, stored]) => [key, Tensor.of(toFloat32(stored), stored.shape)]));
}

export function denoiserInput(name: string): DenoiserInput {
  const { sample, timesteps, labels, context } = recorded(name);
  return { sample, timesteps, conditioning: { ...(labels && { labels }), ...(context && { context }) } };
}

/** A case's config and weights. `changes` go into the config. */
export function modelOf(name: string, changes: object = {}): Model {
  const { metadata } = readSafetensors(fixture(`${name}.safetensors`));
  const { config, shapes } = JSON.parse(metadata.model) as { config: object; shapes: Record<string, Shape> };
  // As in the published DiT-XL/2, every block holds the first one's embedder.
  const source = (key: string): string => (name === 'dit-xl' ? key.replace(/\d+(?=\.norm1\.emb\.)/, '0') : key);
  const weights = new Map(Object.entries(shapes).map(([key, shape]) => [key, seededWeight(source(key), shape)]));
  return { config: { ...config, ...changes }, weights };
}

/** A text encoder's last hidden state for recorded ids, with their axes. */
export function encoded(encoder: TextEncoder, ids: Tensor): Tensor {
  const length = ids.length(-1);
  const texts = Array.from({ length: ids.size / length }, (_, at) => [
    ...ids.data.subarray(at * length, (at + 1) * length),
  ]);
  return reshape(encode(encoder, texts), [...ids.shape, encoder.width]);
}

export function renamed({ config, weights }: Model, rename: (key: string) => string): Model {
  return { config, weights: new Map([...weights].map(([key, tensor]) => [rename(key), tensor])) };
}

/** The names that diffusers gave an attention block's projections before version 0.17. */
export function oldAttentionKey(key: string): string {
  return key
    .replace('.to_q.', '.query.')
    .replace('.to_k.', '.key.')
    .replace('.to_v.', '.value.')
    .replace('.to_out.0.', '.proj_attn.');
}

export function folderOf(t: ExecutionContext, { config, weights }: Model): string {
  const folder = tempFolder(t);
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  writeSafetensors(join(folder, 'model.safetensors'), weights);
  return folder;
}

export function largestError(actual: Tensor, expected: Tensor): number {
  const wanted = toArray(expected);
  return toArray(actual).reduce((most, value, index) => Math.max(most, Math.abs(value - wanted[index])), 0);
}

/** Runs `forward` twice, since the second pass gets recycled memory and so shows any use after release. */
export function assertMatches(t: ExecutionContext, forward: () => Tensor, expected: Tensor): void {
  for (let pass = 0; pass < 2; pass++) {
    scope(() => {
      const actual = forward();
      t.deepEqual(actual.shape, expected.shape);
      const error = largestError(actual, expected);
      t.true(error < TOLERANCE, `off by ${error}`);
    });
  }
}
