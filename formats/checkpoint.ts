import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { accessing, fileError } from './file-errors.js';
import { companionPath } from './input-file.js';
import { readPytorch } from './pytorch.js';
import { readSafetensors } from './safetensors.js';
import { parseWith } from './schema.js';
import type { StoredTensor } from './stored-tensor.js';
import { readJson } from './text.js';
import { findWeightSets, isComplete } from './weight-files.js';

const shardIndexSchema = z.object({ weight_map: z.record(z.string(), z.string()) });

/** One safetensors or PyTorch file, told apart by its ending. */
export function readWeightFile(path: string): Map<string, StoredTensor> {
  return /\.safetensors$/i.test(path) ? readSafetensors(path).tensors : readPytorch(path);
}

function readShards(indexPath: string): Map<string, StoredTensor> {
  const index = parseWith(shardIndexSchema, readJson(indexPath), indexPath);
  const shards = new Map<string, Map<string, StoredTensor>>();
  const tensors = new Map<string, StoredTensor>();
  for (const [name, file] of Object.entries(index.weight_map)) {
    const shard = shards.get(file) ?? readWeightFile(companionPath(indexPath, file));
    shards.set(file, shard);
    const tensor = shard.get(name);
    if (!tensor) throw fileError(indexPath, `it places tensor "${name}" in ${file}, which does not hold it`);
    tensors.set(name, tensor);
  }
  return tensors;
}

/** The weights in one diffusers or transformers component folder. Without `variant`, the best set that is there. */
export function openWeights(folder: string, { variant }: { variant?: string } = {}): Map<string, StoredTensor> {
  const files = accessing(folder, 'read', () => readdirSync(folder)).sort();
  const found = files.length > 0 ? `found ${files.join(', ')}` : 'the folder is empty';
  const sets = findWeightSets(files).filter((set) => variant === undefined || set.variant === variant);
  if (sets.length === 0) {
    throw fileError(
      folder,
      `no ${variant ? `"${variant}" ` : ''}weights (.safetensors, .bin, .pt, .pth, or an index of shards); ${found}`,
    );
  }
  const standard = sets.filter((set) => set.standard);
  if (standard.length === 0 && sets.length > 1) {
    throw fileError(folder, `cannot tell which file holds the weights, so keep only one; ${found}`);
  }
  const { entry } = standard.find(isComplete) ?? standard[0] ?? sets[0];
  const path = join(folder, entry);
  return entry.endsWith('.json') ? readShards(path) : readWeightFile(path);
}
