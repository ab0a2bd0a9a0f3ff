import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { accessing, fileError } from '../file-errors.js';
import { companionPath, InputFile } from '../input-file.js';
import { parseWith } from '../schema.js';
import { readJson } from '../text.js';
import { unlessRefused } from '../unless-refused.js';
import { ZIP_MAGIC } from '../zip.js';
import {
  CONFIG_FILE,
  isAmbiguous,
  isMainVariant,
  isWeightFile,
  type ListedFile,
  type RankedSet,
  rankWeightSets,
  type WeightSet,
} from './files.js';
import { GGUF_MAGIC, readGguf } from './gguf.js';
import { readPytorch } from './pytorch.js';
import { readSafetensors } from './safetensors.js';
import { withScalesApplied } from './scaled.js';
import type { StoredTensor } from './stored-tensor.js';

const shardIndexSchema = z.object({ weight_map: z.record(z.string(), z.string()) });

/** Downloads get renamed, so the first bytes say what a file is. The ending only chooses whose error a damaged one gets. */
function readRaw(path: string): Map<string, StoredTensor> {
  const file = new InputFile(path);
  const head = file.read(0, Math.min(file.size, 64)).toString('latin1');
  if (/^\s*(<!doctype|<html|\{\s*"\w+"\s*:)/i.test(head))
    throw fileError(path, "it holds a web page or a server's message, not weights; log in and download it again");
  if (head.startsWith(GGUF_MAGIC)) return readGguf(path);
  if (head.startsWith('\0\0\0\0{', 4)) return readSafetensors(path).tensors;
  if (head.startsWith(ZIP_MAGIC)) return readPytorch(path);
  if (/\.gguf$/i.test(path)) return readGguf(path);
  return /\.(safetensors|sft)$/i.test(path) ? readSafetensors(path).tensors : readPytorch(path);
}

/** One safetensors, GGUF or PyTorch file. */
export function readWeightFile(path: string): Map<string, StoredTensor> {
  return withScalesApplied(path, readRaw(path));
}

function readShards(indexPath: string): Map<string, StoredTensor> {
  const index = parseWith(shardIndexSchema, readJson(indexPath), indexPath);
  const shards = new Map<string, Map<string, StoredTensor>>();
  const tensors = new Map<string, StoredTensor>();
  for (const [name, file] of Object.entries(index.weight_map)) {
    const shard = shards.get(file) ?? readRaw(companionPath(indexPath, file));
    shards.set(file, shard);
    const tensor = shard.get(name);
    if (!tensor) throw fileError(indexPath, `it places tensor "${name}" in ${file}, which does not hold it`);
    tensors.set(name, tensor);
  }
  return withScalesApplied(indexPath, tensors);
}

function readSet(folder: string, { entry }: WeightSet): Map<string, StoredTensor> {
  const path = join(folder, entry);
  return entry.endsWith('.json') ? readShards(path) : readWeightFile(path);
}

/** Without hidden files and folders. Links are followed, since the Hub's cache is made of them. */
function listFiles(folder: string): ListedFile[] {
  const isFolder = (path: string): boolean => accessing(path, 'read', () => statSync(path)).isDirectory();
  return accessing(folder, 'read', () => readdirSync(folder))
    .filter((name) => !name.startsWith('.') && !unlessRefused(() => isFolder(join(folder, name))))
    .sort()
    .map((name) => {
      const size = unlessRefused(() => new InputFile(join(folder, name)).size);
      return { name, isPlaceholder: size === undefined || (size === 0 && isWeightFile(name)) };
    });
}

/** A damaged file, such as a copy that was cut short, gives way to the same weights in another form. */
function bestOf(folder: string, sets: RankedSet[]): RankedSet | undefined {
  const forms = sets.filter((set) => set.isUsable && set.kind === sets[0].kind && isMainVariant(set));
  return (forms.length > 1 && forms.find((set) => unlessRefused(() => readSet(folder, set)))) || sets[0];
}

/** Whether the best weights in a component's folder are its `model.onnx`. */
export function prefersOnnx(folder: string): boolean {
  return rankWeightSets(listFiles(folder))[0]?.kind === 'onnx';
}

/**
 * The names of the files that loading a component's folder reads, sorted. With standard weights those are the config
 * and the best set. Any other folder, such as a tokenizer's or an ONNX graph's, may need every file that has data.
 */
export function usedFiles(folder: string): string[] {
  const listing = listFiles(folder);
  const best = bestOf(folder, rankWeightSets(listing));
  const names = listing.filter((file) => !file.isPlaceholder).map((file) => file.name);
  if (best?.kind !== 'standard' || !best.isUsable) return names;
  return names.filter((name) => name === CONFIG_FILE || best.files.includes(name));
}

/** The weights in one diffusers or transformers component folder. Without `variant`, the best set that is there. */
export function openWeights(folder: string, { variant }: { variant?: string } = {}): Map<string, StoredTensor> {
  const listing = listFiles(folder);
  const found = listing.length > 0 ? `found ${listing.map((file) => file.name).join(', ')}` : 'the folder is empty';
  const sets = rankWeightSets(listing).filter(
    (set) => ['standard', 'other'].includes(set.kind) && (variant === undefined || set.variant === variant),
  );
  if (isAmbiguous(sets))
    throw fileError(folder, `cannot tell which file holds the weights, so keep only one; ${found}`);
  // If none is usable, opening the best one names what it lacks.
  const best = bestOf(folder, sets);
  if (best) return readSet(folder, best);
  throw fileError(
    folder,
    `no ${variant ? `"${variant}" ` : ''}weights (.safetensors, .bin, .pt, .pth, or an index of shards); ${found}`,
  );
}
