// Where a network's config and weights come from. A network sees only this, so a folder, a single file and any of them
// with more weights merged in all look the same to it.
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { accessing } from '../file-errors.js';
import { readJson } from '../text.js';
import { openWeights, usedFiles } from './checkpoint.js';
import type { StoredTensor } from './stored-tensor.js';

export const CONFIG_FILE = 'config.json';
export const ONNX_FILE = 'model.onnx';

export interface WeightSource {
  /** The folder or file, which names it in errors. */
  readonly origin: string;
  /** The folder of other weights that are merged into it, if any are. */
  readonly merged?: string;
  /** Every file that it reads, for sizes, hashes and copies. */
  files(): string[];
  config(): unknown;
  /** Reads headers only. Each tensor is read when it is asked for, whole or by `rowsOf`. */
  tensors(): ReadonlyMap<string, StoredTensor>;
  /** Present for a part that was taken from a lone file, which may hold others too: its own share of that. */
  storedBytes?(): number;
}

/** The files directly in a folder, without hidden ones. Links are followed, since the Hub's cache is made of them. */
export function filesIn(folder: string): string[] {
  return accessing(folder, 'read', () => readdirSync(folder))
    .filter((name) => !name.startsWith('.') && statSync(join(folder, name), { throwIfNoEntry: false })?.isFile())
    .sort();
}

/** One component's folder, as diffusers or transformers saves it. Other variants of its weights are left out. */
export function folderSource(folder: string): WeightSource {
  return {
    origin: folder,
    files: () => usedFiles(folder).map((name) => join(folder, name)),
    config: () => readJson(join(folder, CONFIG_FILE)),
    tensors: () => openWeights(folder),
  };
}

/** A path stands for the component's folder there. */
export function sourceOf(weights: WeightSource | string): WeightSource {
  return typeof weights === 'string' ? folderSource(weights) : weights;
}

/** What errors call a source's config. */
export function configName({ origin }: Pick<WeightSource, 'origin'>): string {
  return join(origin, CONFIG_FILE);
}
