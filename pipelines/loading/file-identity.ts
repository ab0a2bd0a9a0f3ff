// What tells one source's files from another's.

import { createHash } from 'node:crypto';
import { realpathSync, statSync } from 'node:fs';
import { InputFile } from '../../formats/input-file.js';
import { sourceOf, type WeightSource } from '../../formats/weights/source.js';
import type { Job } from '../job.js';

/** Files are known by path, size and time, since hashing gigabytes would cost more than a cached run does. */
export function fileIdentities(paths: readonly string[]): unknown[] {
  return paths.map((path) => {
    const { size, mtimeMs, ctimeMs } = statSync(path);
    return [realpathSync(path), size, mtimeMs, ctimeMs];
  });
}

export function bytesOnDisk(weights: WeightSource | string): number {
  const source = sourceOf(weights);
  return source.storedBytes?.() ?? source.files().reduce((bytes, path) => bytes + statSync(path).size, 0);
}

/** Of the contents alone, so that a copy has the digest of its original. */
export async function digestOfFiles(paths: readonly string[], job: Job): Promise<string> {
  const hash = createHash('sha256');
  for (const path of paths) {
    const file = new InputFile(path);
    hash.update(`${file.size}\n`);
    for (const part of file.parts()) {
      hash.update(part);
      await job.pause();
    }
  }
  return hash.digest('hex');
}
