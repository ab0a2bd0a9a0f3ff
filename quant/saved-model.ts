// A quantized denoiser's folder. docs/formats.md describes it.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { UserError } from '../errors.js';
import { checkFormatVersion, parseWith, readJson, writeFileAtomic } from '../formats/files.js';
import { readSafetensors, writeSafetensors } from '../formats/safetensors.js';
import { type StoredTensor, storedFloats } from '../formats/stored-tensor.js';
import type { WeightSource } from '../formats/weight-source.js';
import { loadNetwork } from '../models/load.js';
import type { LoadedNetwork } from '../models/network.js';
import { Tensor } from '../tensor/tensor.js';
import { absentBase, type Base } from './layer/extensions/delta-base.js';
import type { Gates } from './layer/extensions/lazy-gates.js';
import { layerSettingsSchema } from './layer/quantized-layer.js';
import { ANY, StoredParts } from './layer/stored-parts.js';
import { applyQuantization, type Quantization } from './quantization.js';
import { recipeNameSchema, samplingSchema } from './recipes/recipe.js';
import { trainingRecordSchema } from './training/record.js';

const FORMAT_VERSION = 1;
const MANIFEST = 'quantization.json';
const TENSORS = 'quantized.safetensors';
const GATES = 'gates.safetensors';

const manifestSchema = z.strictObject({
  version: z.literal(FORMAT_VERSION),
  recipe: z.looseObject({ name: recipeNameSchema }),
  layers: z.record(z.string(), layerSettingsSchema),
  base: z.strictObject({ digest: z.string().regex(/^[0-9a-f]{64}$/) }).optional(),
  sampling: samplingSchema.optional(),
  gates: z.strictObject({ timesteps: z.array(z.number()).min(1), ratio: z.number().min(0).max(1) }).optional(),
  training: z.array(trainingRecordSchema).optional(),
  errors: z.record(z.string(), z.number().min(0)).optional(),
});

export interface LoadedDenoiser extends LoadedNetwork {
  /** Present if the folder holds a quantized model, whose layers are then on the integer kernels. */
  readonly quantization?: Quantization;
}

/** Fills `folder`, which the caller makes appear atomically. */
export async function saveQuantized(
  folder: string,
  float: LoadedNetwork,
  { layers, base, gates, ...records }: Quantization,
): Promise<void> {
  await float.saveRemainder(
    folder,
    float.network.layers.filter(({ name }) => layers.has(name)),
  );
  const tensors = [...layers].flatMap(([name, layer]) =>
    [...layer.tensors].map(([part, tensor]) => [`${name}.${part}`, tensor] as const),
  );
  writeSafetensors(join(folder, TENSORS), new Map(tensors));
  if (gates) {
    const weights = [...gates.weights].map(([name, { data, shape }]) => [name, storedFloats(data, shape)] as const);
    writeSafetensors(join(folder, GATES), new Map(weights));
  }
  const manifest = {
    version: FORMAT_VERSION,
    ...records,
    base: base && { digest: base.digest },
    gates: gates && { timesteps: gates.timesteps, ratio: gates.ratio },
    layers: Object.fromEntries([...layers].map(([name, { settings }]) => [name, settings])),
  };
  writeFileAtomic(join(folder, MANIFEST), `${JSON.stringify(manifest, null, 2)}\n`);
}

function readGates(path: string, { timesteps, ratio }: Omit<Gates, 'weights'>): Gates {
  const { tensors } = readSafetensors(path);
  const parts = new StoredParts(GATES, tensors);
  const read = (name: string, { shape }: StoredTensor): Tensor =>
    Tensor.of(parts.floats(name, 'F32', [timesteps.length, ANY]), shape);
  return { timesteps, ratio, weights: new Map([...tensors].map(([name, tensor]) => [name, read(name, tensor)])) };
}

function readQuantization(folder: string, base: Base | undefined): Quantization {
  const path = join(folder, MANIFEST);
  const manifest = parseWith(manifestSchema, checkFormatVersion(readJson(path), FORMAT_VERSION, path), path);
  if (manifest.base && base && base.digest !== manifest.base.digest)
    throw new UserError(
      `${folder} holds differences from another model than the base given; give the one that it was made with`,
    );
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
  const { recipe, sampling, gates, training, errors } = manifest;
  return {
    recipe,
    layers,
    ...(manifest.base && { base: base ?? absentBase(manifest.base.digest) }),
    sampling,
    gates: gates && readGates(join(folder, GATES), gates),
    training,
    errors,
  };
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
