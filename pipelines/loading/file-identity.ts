// What can be known of a source's files without reading them.
import { realpathSync, statSync } from 'node:fs';
import { sourceOf, type WeightSource } from '../../formats/weight-source.js';

/** Files are known by path, size and time, since hashing gigabytes would cost more than a cached run does. */
export function fileIdentities(paths: readonly string[]): unknown[] {
  return paths.map((path) => {
    const { size, mtimeMs, ctimeMs } = statSync(path);
    return [realpathSync(path), size, mtimeMs, ctimeMs];
  });
}

export function bytesOnDisk(weights: WeightSource | string): number {
  return sourceOf(weights)
    .files()
    .reduce((bytes, path) => bytes + statSync(path).size, 0);
}
