// A quantized denoiser's folder. docs/formats.md describes it.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { UserError } from '../errors.js';
import { checkFormatVersion, parseWith, readJson, writeFileAtomic } from '../formats/files.js';
import { readSafetensors, writeSafetensors } from '../formats/safetensors.js';
import type { StoredTensor } from '../formats/stored-tensor.js';
import type { WeightSource } from '../formats/weight-source.js';
import { loadNetwork } from '../models/load.js';
import type { LoadedNetwork } from '../models/network.js';
import { type Base, networkExtrasSchema, readNetworkExtras, saveNetworkExtras } from './layer/extensions/registry.js';
import { layerSettingsSchema } from './layer/quantized-layer.js';
import { applyQuantization, type Quantization } from './quantization.js';
import { recipeNameSchema, samplingSchema } from './recipes/schema.js';
import { trainingRecordSchema } from './training/record.js';

const FORMAT_VERSION = 1;
const MANIFEST = 'quantization.json';
const TENSORS = 'quantized.safetensors';

const manifestSchema = z.strictObject({
  version: z.literal(FORMAT_VERSION),
  recipe: z.looseObject({ name: recipeNameSchema }),
  layers: z.record(z.string(), layerSettingsSchema),
  ...networkExtrasSchema.shape,
  sampling: samplingSchema.optional(),
  training: z.array(trainingRecordSchema).optional(),
  errors: z.record(z.string(), z.number().min(0)).optional(),
});

export interface LoadedDenoiser extends LoadedNetwork {
  /** Present if the folder holds a quantized model, whose layers are then on the integer kernels. */
  readonly quantization?: Quantization;
}

/** Fills `folder`, which the caller makes appear atomically. */
export async function saveQuantized(folder: string, float: LoadedNetwork, quantization: Quantization): Promise<void> {
  const { layers, ...records } = quantization;
  await float.saveRemainder(
    folder,
    float.network.layers.filter(({ name }) => layers.has(name)),
  );
  const tensors = [...layers].flatMap(([name, layer]) =>
    [...layer.tensors].map(([part, tensor]) => [`${name}.${part}`, tensor] as const),
  );
  writeSafetensors(join(folder, TENSORS), new Map(tensors));
  const manifest = {
    version: FORMAT_VERSION,
    ...records,
    ...saveNetworkExtras(folder, quantization),
    layers: Object.fromEntries([...layers].map(([name, { settings }]) => [name, settings])),
  };
  writeFileAtomic(join(folder, MANIFEST), `${JSON.stringify(manifest, null, 2)}\n`);
}

function readQuantization(folder: string, base: Base | undefined): Quantization {
  const path = join(folder, MANIFEST);
  const manifest = parseWith(manifestSchema, checkFormatVersion(readJson(path), FORMAT_VERSION, path), path);
  const extras = readNetworkExtras(folder, manifest, base);
  const layers = new Map(
    Object.entries(manifest.layers).map(([name, settings]) => [
      name,
      { settings, tensors: new Map<string, StoredTensor>() },
    ]),
  );
  for (const [key, tensor] of readSafetensors(join(folder, TENSORS)).tensors) {
    const dot = key.lastIndexOf('.');
    const layer = layers.get(key.slice(0, dot));
    if (!layer) throw new UserError(`${join(folder, TENSORS)} holds ${key}, which ${MANIFEST} does not list`);
    layer.tensors.set(key.slice(dot + 1), tensor);
  }
  const { recipe, sampling, training, errors } = manifest;
  return { recipe, layers, sampling, training, errors, ...extras };
}

/** Opens a denoiser, float or quantized. One that holds only differences does not run without its `base`. */
export function loadDenoiser(weights: WeightSource | string, base?: Base): LoadedDenoiser {
  const path = typeof weights === 'string' ? weights : weights.origin;
  if (!existsSync(join(path, MANIFEST))) return loadNetwork(weights);
  const quantization = readQuantization(path, base);
  const loaded = loadNetwork(weights, new Set(quantization.layers.keys()));
  const names = new Set(loaded.network.layers.map(({ name }) => name));
  const stray = [...quantization.layers.keys()].find((name) => !names.has(name));
  if (stray) throw new UserError(`${join(path, MANIFEST)} lists ${stray}, which is not a layer of this model`);
  applyQuantization(loaded.network, quantization);
  return { ...loaded, quantization };
}
