// A quantized denoiser's folder. docs/formats.md describes it.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { UserError } from '../errors.js';
import { parseWith, readJson, writeFileAtomic } from '../formats/files.js';
import { readSafetensors, writeSafetensors } from '../formats/safetensors.js';
import type { StoredTensor } from '../formats/stored-tensor.js';
import { loadNetwork } from '../models/load.js';
import type { LoadedNetwork } from '../models/network.js';
import { applyQuantization, type Quantization } from './quantize.js';
import { precisionSchema } from './quantized-layer.js';
import { recipeNameSchema } from './recipe.js';

const FORMAT_VERSION = 1;
const MANIFEST = 'quantization.json';
const TENSORS = 'quantized.safetensors';

const versionSchema = z.looseObject({ version: z.int().min(1) });
const manifestSchema = z.strictObject({
  version: z.literal(FORMAT_VERSION),
  recipe: z.looseObject({ name: recipeNameSchema }),
  layers: z.record(z.string(), precisionSchema),
});

export interface LoadedDenoiser extends LoadedNetwork {
  /** Present if the folder holds a quantized model, whose layers are then on the integer kernels. */
  readonly quantization?: Quantization;
}

/** Fills `folder`, which the caller makes appear atomically. */
export async function saveQuantized(
  folder: string,
  float: LoadedNetwork,
  { recipe, layers }: Quantization,
): Promise<void> {
  await float.saveRemainder(
    folder,
    float.network.layers.filter(({ name }) => layers.has(name)),
  );
  const tensors = [...layers].flatMap(([name, layer]) =>
    [...layer.tensors].map(([part, tensor]) => [`${name}.${part}`, tensor] as const),
  );
  writeSafetensors(join(folder, TENSORS), new Map(tensors));
  const precisions = Object.fromEntries([...layers].map(([name, { precision }]) => [name, precision]));
  writeFileAtomic(
    join(folder, MANIFEST),
    `${JSON.stringify({ version: FORMAT_VERSION, recipe, layers: precisions }, null, 2)}\n`,
  );
}

function readQuantization(folder: string): Quantization {
  const path = join(folder, MANIFEST);
  const json = parseWith(versionSchema, readJson(path), path);
  if (json.version > FORMAT_VERSION) {
    throw new UserError(
      `${path} has format version ${json.version}, and this release reads up to ${FORMAT_VERSION}; update diffquant`,
    );
  }
  const manifest = parseWith(manifestSchema, json, path);
  const layers = new Map(
    Object.entries(manifest.layers).map(([name, precision]) => [
      name,
      { precision, tensors: new Map<string, StoredTensor>() },
    ]),
  );
  for (const [key, tensor] of readSafetensors(join(folder, TENSORS)).tensors) {
    const dot = key.lastIndexOf('.');
    const layer = layers.get(key.slice(0, dot));
    if (!layer) throw new UserError(`${join(folder, TENSORS)} holds ${key}, which ${MANIFEST} does not list`);
    layer.tensors.set(key.slice(dot + 1), tensor);
  }
  return { recipe: manifest.recipe, layers };
}

/** Opens a denoiser, float or quantized. */
export function loadDenoiser(path: string): LoadedDenoiser {
  if (!existsSync(join(path, MANIFEST))) return loadNetwork(path);
  const quantization = readQuantization(path);
  const loaded = loadNetwork(path, new Set(quantization.layers.keys()));
  const names = new Set(loaded.network.layers.map(({ name }) => name));
  const stray = [...quantization.layers.keys()].find((name) => !names.has(name));
  if (stray) throw new UserError(`${join(path, MANIFEST)} lists ${stray}, which is not a layer of this model`);
  applyQuantization(loaded.network, quantization);
  return { ...loaded, quantization };
}
