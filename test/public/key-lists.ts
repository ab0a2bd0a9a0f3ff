// Models of zeros, from the names and shapes of real checkpoints.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { readJson } from '../../formats/files.js';
import { elementCount, type StoredTensor } from '../../formats/weights/stored-tensor.js';
import { findDenoiserIn } from '../../models/single-file/contents.js';
import { Job } from '../../pipelines/job.js';
import { filledFrom, publishedPipeline } from '../../pipelines/loading/single-file.js';
import { PUBLIC } from './folder.js';

export function zeros(shape: number[]): StoredTensor {
  return { dtype: 'F32', shape, bytes: () => new Uint8Array(4 * elementCount(shape)) };
}

export function listed(name: string): Map<string, StoredTensor> {
  const path = join(PUBLIC, 'keys', name);
  const shapes = name.endsWith('.json')
    ? Object.entries((readJson(path) as { state_dict_keys: object }).state_dict_keys)
    : [...readFileSync(path, 'utf8').matchAll(/^ {4}(\S+): \{shape: (\[.*?\])/gm)].map(([, key, shape]) => [
        key,
        JSON.parse(shape),
      ]);
  // These mark variants, and the list has every key that any variant may have.
  return new Map(shapes.flatMap(([key, shape]) => (/^(edm_|v_pred|ztsnr)/.test(key) ? [] : [[key, zeros(shape)]])));
}

export function emptyModel(keys: string) {
  const tensors = listed(keys);
  const file = { path: 'model.safetensors', tensors, denoiser: findDenoiserIn(tensors) };
  return filledFrom(publishedPipeline(file, new Job({})), file);
}
