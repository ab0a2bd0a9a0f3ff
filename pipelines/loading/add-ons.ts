// LoRAs and embeddings: small files that change a model's weights as it is opened.

import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { UserError } from '../../errors.js';
import { fileError, oneLine } from '../../formats/file-errors.js';
import { isRecord } from '../../formats/text.js';
import { filesIn } from '../../formats/weights/source.js';
import { readEmbedding, withEmbedding } from '../../models/add-ons/embedding.js';
import { DENOISER, type LoraModule, readLora } from '../../models/add-ons/lora-file.js';
import { matchLora, type Updates } from '../../models/add-ons/lora-matching.js';
import { inDiffusersNames } from '../../models/add-ons/lora-original.js';
import { withUpdates } from '../../models/add-ons/lora-weights.js';
import type { ComponentSource } from '../../models/component.js';
import { FAMILIES } from '../../models/families.js';
import type { Layer } from '../../models/layer.js';
import { isOnnxNetwork } from '../../models/onnx/denoiser.js';
import { loadTextEncoder } from '../../models/text/load.js';
import { isQuantized, quantizedSource } from '../../quant/component.js';
import { withAddedBranches } from '../../quant/layer/added-branch.js';
import { isQuantizedFolder, loadDenoiser } from '../../quant/saved-model.js';
import type { Shape } from '../../tensor/tensor.js';
import type { Job } from '../job.js';
import { download, meansHub } from './download.js';

const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
const LARGEST_SCALE = 1000;

export interface AddOnOptions {
  /** LoRAs, each as `FILE` or `FILE:SCALE`. A folder or a Hub id with one such file will do. */
  readonly lora?: string | readonly string[];
  /** Textual inversions, each as `FILE` or `FILE:WORD`. */
  readonly embedding?: string | readonly string[];
}

interface Located {
  /** As the user gave it. */
  readonly name: string;
  readonly path: string;
}

export interface AddOns {
  readonly loras: readonly (Located & { readonly scale: number; readonly modules: readonly LoraModule[] })[];
  readonly embeddings: readonly (Located & ReturnType<typeof readEmbedding>)[];
}

interface Weights {
  readonly name: string;
  readonly denoiser: ComponentSource;
  readonly components: Readonly<Record<string, ComponentSource>>;
}

/** A name may hold a colon itself, as a Windows path does. */
function splitSetting(given: string): [name: string, setting?: string] {
  const colon = given.lastIndexOf(':');
  const isWhole = colon < 1 || existsSync(given) || /^[\\/]/.test(given.slice(colon + 1));
  return isWhole ? [given] : [given.slice(0, colon), given.slice(colon + 1)];
}

function onlyWeightFile(where: string, names: readonly string[]): string {
  const safe = names.filter((name) => /\.safetensors$/i.test(name));
  const found = safe.length > 0 ? safe : names.filter((name) => /\.(bin|pth?|ckpt)$/i.test(name));
  if (found.length === 1) return found[0];
  throw fileError(where, found.length > 0 ? `give one of its files: ${found.join(', ')}` : 'it holds no weights');
}

async function locateFile(name: string, what: string, job: Job): Promise<string> {
  let place = name;
  if (meansHub(name, undefined)) {
    const select = (files: readonly { path: string }[]): string[] => {
      const names = files.map(({ path }) => path).filter((path) => !path.includes('/'));
      return [onlyWeightFile(name, names), ...names.filter((path) => path === 'adapter_config.json')];
    };
    place = await download(name, undefined, select, job);
  }
  if (!existsSync(place)) {
    const message = `No ${what} "${oneLine(name)}": give a file or a folder that exists, or a Hub id (owner/name)`;
    throw new UserError(message, { code: 'NOT_FOUND' });
  }
  return statSync(place).isDirectory() ? join(place, onlyWeightFile(place, filesIn(place))) : place;
}

function parseScale(name: string, text = '1'): number {
  if (NUMBER.test(text) && Math.abs(Number(text)) <= LARGEST_SCALE) return Number(text);
  throw new UserError(oneLine(`The scale of the LoRA "${name}" must be a number such as 0.8, not "${text}"`));
}

/** Finds the files and checks what can be checked without the model. Undefined if there are none. */
export async function locateAddOns({ lora = [], embedding = [] }: AddOnOptions, job: Job): Promise<AddOns | undefined> {
  const [loras, embeddings] = [[] as AddOns['loras'][number][], [] as AddOns['embeddings'][number][]];
  for (const [name, setting] of [lora].flat().map(splitSetting)) {
    const [scale, path] = [parseScale(name, setting), await locateFile(name, 'LoRA', job)];
    const modules = readLora(path).map((module) => ({ ...module, scale: module.scale * scale }));
    loras.push({ name, path, scale, modules });
  }
  for (const [name, word] of [embedding].flat().map(splitSetting))
    embeddings.push({ name, ...readEmbedding(await locateFile(name, 'embedding', job), word) });
  return loras.length + embeddings.length > 0 ? { loras, embeddings } : undefined;
}

/** The options that give the same add-ons again. `rename` may make their paths absolute. */
export function addOnOptions(
  addOns: AddOns | undefined,
  rename = (name: string): string => name,
): { lora?: string[]; embedding?: string[] } {
  const { loras = [], embeddings = [] } = addOns ?? {};
  return {
    ...(loras.length > 0 && { lora: loras.map((each) => `${rename(each.name)}:${each.scale}`) }),
    ...(embeddings.length > 0 && { embedding: embeddings.map((each) => `${rename(each.name)}:${each.word}`) }),
  };
}

/** All that tells add-ons apart: their files, and what is not in those. An alpha may come from a file beside. */
export function addOnIdentity({ loras, embeddings }: AddOns): { paths: string[]; settings: unknown[] } {
  return {
    paths: [...loras, ...embeddings].map(({ path }) => path),
    settings: [loras.map(({ modules }) => modules.map(({ scale }) => scale)), embeddings.map(({ word }) => word)],
  };
}

/** A quantized network has lost most of its weights, but its layers know what they were. */
function weightShapes(source: ComponentSource, quantizedLayers: readonly Layer[] | undefined): Map<string, Shape> {
  if (quantizedLayers) {
    const parts = quantizedLayers.flatMap(({ definition }) => definition.parts ?? []);
    return new Map(parts.map(({ key, shape }) => [key, shape]));
  }
  return new Map([...source.tensors()].map(([key, { shape }]) => [key, shape]));
}

/** `rename` gives a second chance to the modules that match nothing as they are. */
function updatesFor(
  owner: string,
  shapes: ReadonlyMap<string, Shape>,
  { loras }: AddOns,
  model: string,
  rename = (module: LoraModule): LoraModule[] => [module],
): Updates {
  const updates: Updates = new Map();
  for (const { path, modules } of loras) {
    const own = modules.filter((module) => module.owner === owner);
    const renamed = matchLora(path, own, shapes, updates).flatMap((module) => rename(module));
    const [stray, ...others] = new Set(matchLora(path, renamed, shapes, updates).map(({ key }) => key));
    const more = others.length > 0 ? `, and nor do ${others.length} more of its ${modules.length} modules` : '';
    if (stray) throw fileError(path, `"${stray}" matches no layer of ${model}${more}`);
  }
  return updates;
}

function adaptedDenoiser({ name, denoiser }: Weights, addOns: AddOns): ComponentSource {
  if (isOnnxNetwork(denoiser.origin))
    throw fileError(name, 'a LoRA cannot join an ONNX network; give the model in the diffusers layout');
  const layers = isQuantizedFolder(denoiser.origin) ? loadDenoiser(denoiser).network.layers : undefined;
  const config = denoiser.config();
  const className = String(isRecord(config) && config._class_name);
  const layout = FAMILIES.find(({ networks }) => Object.hasOwn(networks, className))?.singleFile;
  const updates = updatesFor(DENOISER, weightShapes(denoiser, layers), addOns, name, (module) =>
    inDiffusersNames(module, layout, config),
  );
  return layers ? { ...denoiser, updates } : { ...denoiser, tensors: () => withUpdates(denoiser.tensors(), updates) };
}

function adaptedEncoder({ name, components }: Weights, folder: string, addOns: AddOns): ComponentSource {
  const source = components[folder];
  const layers = source && isQuantized(source) ? loadTextEncoder(source).layers : undefined;
  const updates = updatesFor(folder, source ? weightShapes(source, layers) : new Map(), addOns, name);
  const merged = { ...source, merged: addOns.loras[0].path, tensors: () => withUpdates(source.tensors(), updates) };
  if (!isQuantized(source)) return merged;
  return quantizedSource(merged, () => {
    const quantization = source.quantization();
    return { ...quantization, layers: withAddedBranches(quantization.layers, layers ?? [], updates) };
  });
}

/** Float weights have the LoRAs merged in. Quantized ones get them as low-rank branches. */
export function withAddOns<Files extends Weights>(files: Files, addOns: AddOns | undefined): Files {
  if (!addOns) return files;
  const owners = new Set(addOns.loras.flatMap(({ modules }) => modules.map(({ owner }) => owner)));
  const denoiser = owners.delete(DENOISER) ? adaptedDenoiser(files, addOns) : files.denoiser;
  const encoders = Object.fromEntries([...owners].map((folder) => [folder, adaptedEncoder(files, folder, addOns)]));
  const components = addOns.embeddings.reduce(withEmbedding, { ...files.components, ...encoders });
  return { ...files, denoiser, components, addOns };
}
