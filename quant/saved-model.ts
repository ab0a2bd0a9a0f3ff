// A quantized network's folder. docs/formats.md describes it.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { UserError } from '../errors.js';
import { checkFormatVersion, parseWith, readJson, writeFileAtomic } from '../formats/files.js';
import { readSafetensors, writeSafetensors } from '../formats/weights/safetensors.js';
import type { WeightSource } from '../formats/weights/source.js';
import { folderSource } from '../formats/weights/source.js';
import type { StoredTensor } from '../formats/weights/stored-tensor.js';
import { type ComponentSource, readRemainder } from '../models/component.js';
import { COMPONENT_FOLDERS } from '../models/families.js';
import { loadNetwork } from '../models/load.js';
import type { LoadedNetwork } from '../models/network.js';
import { quantizedSource } from './component.js';
import { type Conversion, convertEncoded } from './converted.js';
import { withAddedBranches } from './layer/added-branch.js';
import { type Base, networkExtrasSchema, readNetworkExtras, saveNetworkExtras } from './layer/extensions/registry.js';
import { layerSettingsSchema } from './layer/quantized-layer.js';
import { applyQuantization, checkLayersExist, type Quantization, type QuantizedComponent } from './quantization.js';
import { recipeNameSchema, samplingSchema } from './recipes/schema.js';
import { trainingRecordSchema } from './training/record.js';

/** Version 2 adds attention and components. A model without those is written as version 1, which older releases read. */
const FORMAT_VERSION = 2;
const MANIFEST = 'quantization.json';
const TENSORS = 'quantized.safetensors';

const manifestSchema = z.strictObject({
  version: z.literal([1, FORMAT_VERSION]),
  recipe: z.looseObject({ name: recipeNameSchema }),
  layers: z.record(z.string(), layerSettingsSchema),
  attentionBits: z.literal(8).optional(),
  components: z.array(z.enum(COMPONENT_FOLDERS)).optional(),
  ...networkExtrasSchema.shape,
  sampling: samplingSchema.optional(),
  training: z.array(trainingRecordSchema).optional(),
  errors: z.record(z.string(), z.number().min(0)).optional(),
});

export interface LoadedDenoiser extends LoadedNetwork {
  /** Present if the folder holds a quantized model, whose layers are then on the integer kernels. */
  readonly quantization?: Quantization;
  /** Present if another tool has stored some layers in 8 bits or fewer. Those are on the integer kernels too. */
  readonly conversion?: Conversion;
}

/** Fills `folder`, which the caller makes appear atomically. The caller also saves any components, beside it. */
export async function saveQuantized(folder: string, float: LoadedNetwork, quantization: Quantization): Promise<void> {
  const { layers, components, attentionBits } = quantization;
  await float.saveRemainder(
    folder,
    float.network.layers.filter(({ name }) => layers.has(name)),
  );
  writeQuantization(folder, quantization, components || attentionBits ? FORMAT_VERSION : 1);
}

export function writeQuantization(folder: string, quantization: Quantization, version = FORMAT_VERSION): void {
  const { layers, components, ...records } = quantization;
  const tensors = [...layers].flatMap(([name, layer]) =>
    [...layer.tensors].map(([part, tensor]) => [`${name}.${part}`, tensor] as const),
  );
  writeSafetensors(join(folder, TENSORS), new Map(tensors));
  const manifest = {
    version,
    ...records,
    components: components && Object.keys(components),
    ...saveNetworkExtras(folder, quantization),
    layers: Object.fromEntries([...layers].map(([name, { settings }]) => [name, settings])),
  };
  writeFileAtomic(join(folder, MANIFEST), `${JSON.stringify(manifest, null, 2)}\n`);
}

function readManifest(folder: string): z.output<typeof manifestSchema> {
  const path = join(folder, MANIFEST);
  return parseWith(manifestSchema, checkFormatVersion(readJson(path), FORMAT_VERSION, path), path);
}

/** The folders beside a quantized denoiser's that were made with it. */
export function componentsBeside(denoiser: string): string[] {
  return readManifest(denoiser).components ?? [];
}

function readQuantization(folder: string, base?: Base): Quantization {
  const manifest = readManifest(folder);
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
  const { recipe, sampling, training, errors, attentionBits } = manifest;
  const beside = manifest.components?.map((name) => [name, savedComponent(folderSource(join(folder, '..', name)))]);
  return {
    recipe,
    layers,
    sampling,
    training,
    errors,
    attentionBits,
    components: beside && Object.fromEntries(beside),
    ...extras,
  };
}

function savedComponent(source: WeightSource): QuantizedComponent {
  const { origin } = source;
  return quantizedSource({ ...source, tensors: () => readRemainder(origin) }, () => readQuantization(origin));
}

export function isQuantizedFolder(path: string): boolean {
  return existsSync(join(path, MANIFEST));
}

/** A decoder's or a text encoder's folder, float or quantized. */
export function componentSource(folder: string): ComponentSource {
  return isQuantizedFolder(folder) ? savedComponent(folderSource(folder)) : folderSource(folder);
}

/** Opens a denoiser, float or quantized. One that holds only differences does not run without its `base`. */
export function loadDenoiser(weights: ComponentSource | string, base?: Base): LoadedDenoiser {
  const { origin: path, updates } = typeof weights === 'string' ? { origin: weights, updates: undefined } : weights;
  if (!isQuantizedFolder(path)) {
    const float = loadNetwork(weights);
    return { ...float, conversion: convertEncoded(float) };
  }
  let quantization = readQuantization(path, base);
  const loaded = loadNetwork(weights, new Set(quantization.layers.keys()));
  checkLayersExist(loaded.network.layers, quantization, join(path, MANIFEST));
  if (updates)
    quantization = { ...quantization, layers: withAddedBranches(quantization.layers, loaded.network.layers, updates) };
  applyQuantization(loaded.network, quantization);
  return { ...loaded, quantization };
}
