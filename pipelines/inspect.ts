import { unlessRefused } from '../formats/unless-refused.js';
import type { WeightSource } from '../formats/weights/source.js';
import { familyOf } from '../models/families.js';
import type { Layer, LayerDefinition } from '../models/layer.js';
import { hasAttention, weightsIn } from '../models/layer.js';
import { isQuantized } from '../quant/component.js';
import { hasChannelMap } from '../quant/layer/channel-map.js';
import { hasRouter } from '../quant/layer/extensions/slice-router.js';
import { storedRank } from '../quant/layer/low-rank.js';
import { type QuantizedLayer, readLayer, storedSize } from '../quant/layer/quantized-layer.js';
import type { Quantization } from '../quant/quantization.js';
import type { Sampling } from '../quant/recipes/recipe.js';
import { loadDenoiser } from '../quant/saved-model.js';
import type { TrainingRecord } from '../quant/training/record.js';
import { tapsOf } from '../tensor/spatial/window.js';
import { sizeOf } from '../tensor/tensor.js';
import { Job } from './job.js';
import { componentsOf, type ModelComponent, openComponent } from './loading/components.js';
import { bytesOnDisk } from './loading/file-identity.js';
import { recipeOf } from './loading/model.js';
import { locateModel, type ModelOptions } from './loading/model-files.js';

const FLOAT_BITS = 32;
/** Wider codes are multiplied as bytes. */
const NIBBLE_BITS = 4;

export type InspectOptions = Omit<
  ModelOptions,
  'base' | 'convention' | 'vae' | 'denoiser' | 'textEncoder' | 'lora' | 'embedding'
>;

export interface LayerSummary {
  /** What a recipe's patterns match, as does `role:` and the role. */
  readonly name: string;
  readonly role: string;
  /** [outputs, inputs], then a convolution's kernel height and width. */
  readonly shape: number[];
  readonly quantized: boolean;
  /** 32 for a layer that runs in float. Slices store 8, and this is the width that they run at by default. */
  readonly weightBits: number;
  readonly activationBits: number;
  /** The inputs that share a weight step. Null where a whole output shares one, and in float. */
  readonly groupSize: number | null;
  /** The weight's size at that precision, with its scales and the layer's other parts. */
  readonly bytes: number;
  /** How the weights are stored, such as "nvfp4" or "slices". Null on the kernels' own grid, and in float. */
  readonly format: string | null;
  /** The product that runs the layer. A format may need a wider one than its bits. */
  readonly kernel: 'float' | 'int8' | 'int4';
  /** How its input is rounded: "dynamic", "static", "log2", "grouped", "subset" or "fp4". Null in float. */
  readonly activations: string | null;
  /** Whether each input channel has a factor of its own. */
  readonly smoothed: boolean;
  /** Whether its input channels change places, or are split and maybe merged. */
  readonly channels: 'reordered' | 'reassembled' | null;
  /** Whether a router chooses each token's slices. */
  readonly routed: boolean;
  /** Null unless the keys and values that it gives are rounded. */
  readonly keyValueBits: number | null;
  /** The channels that are rotated together, and the rank of the float branch; null for none. */
  readonly rotation: number | null;
  readonly rank: number | null;
  /** The error of its output on the float model's inputs, as a share of that output's size. Null if not recorded. */
  readonly error: number | null;
}

/** A decoder or a text encoder. Its fields are those of the denoiser. */
export interface ComponentSummary
  extends Pick<InspectResult, 'recipe' | 'weights' | 'bytes' | 'layers' | 'floatLayers' | 'attentionBits'> {
  /** Its folder. */
  readonly name: string;
}

export interface InspectResult {
  readonly model: string;
  /** The denoiser's diffusers class, or "onnx". */
  readonly family: string;
  /** "float" for a model that is not quantized. */
  readonly recipe: string;
  /** The denoiser's input: channels, height and width. */
  readonly input: number[];
  readonly classes: number;
  /** The number of weights in the layers. */
  readonly weights: number;
  /** The denoiser's size on disk. */
  readonly bytes: number;
  readonly layers: LayerSummary[];
  /** The names of the layers that run in float. */
  readonly floatLayers: string[];
  /** 8, or 32 for attention in float. Null for a network without any. */
  readonly attentionBits: number | null;
  readonly components: ComponentSummary[];
  /** The sampler and the steps that the model was made for, if any. */
  readonly sampling: Sampling | null;
  /** The modules that may reuse their last output, the timesteps that this is for, and the share of calls skipped. */
  readonly gates: { readonly modules: string[]; readonly timesteps: readonly number[]; readonly ratio: number } | null;
  readonly training: readonly TrainingRecord[];
}

function kernelOf(definition: LayerDefinition, layer: QuantizedLayer): LayerSummary['kernel'] {
  const bits = layer.settings.format ? readLayer(definition, layer).integers.grid.bits : layer.settings.weightBits;
  return bits <= NIBBLE_BITS ? 'int4' : 'int8';
}

function channelsOf({ settings, tensors }: QuantizedLayer): LayerSummary['channels'] {
  if (!hasChannelMap(tensors)) return null;
  return settings.channels || tensors.has('merges') ? 'reassembled' : 'reordered';
}

function summarize({ definition }: Layer, quantization: Quantization | undefined): LayerSummary {
  const { name, role, outputs, inputs, window } = definition;
  const quantized = quantization?.layers.get(name);
  const shape = [outputs, inputs, ...(tapsOf(window) > 1 ? window.kernel : [])];
  return {
    name,
    role,
    shape,
    quantized: quantized !== undefined,
    weightBits: quantized?.settings.weightBits ?? FLOAT_BITS,
    activationBits: quantized?.settings.activationBits ?? FLOAT_BITS,
    groupSize: quantized?.settings.groupSize || null,
    bytes: quantized ? storedSize(quantized) : (sizeOf(shape) * FLOAT_BITS) / 8,
    format: quantized?.settings.format?.kind ?? null,
    kernel: quantized ? kernelOf(definition, quantized) : 'float',
    activations: quantized ? (quantized.settings.activations?.kind ?? 'dynamic') : null,
    smoothed: quantized?.tensors.has('divisors') ?? false,
    channels: quantized ? channelsOf(quantized) : null,
    routed: quantized ? hasRouter(quantized.tensors) : false,
    keyValueBits: quantized?.settings.keyValueBits ?? null,
    rotation: quantized?.settings.rotation ?? null,
    rank: (quantized && storedRank(quantized.tensors)) ?? null,
    error: quantization?.errors && Object.hasOwn(quantization.errors, name) ? quantization.errors[name] : null,
  };
}

function recordsOf({
  sampling,
  gates,
  training = [],
}: Partial<Quantization> = {}): Pick<InspectResult, 'sampling' | 'gates' | 'training'> {
  return {
    sampling: sampling ?? null,
    gates: gates ? { modules: [...gates.weights.keys()], timesteps: gates.timesteps, ratio: gates.ratio } : null,
    training,
  };
}

function summarizeNetwork(
  own: readonly Layer[],
  source: WeightSource,
  quantization: Quantization | undefined,
): Omit<ComponentSummary, 'name'> {
  const layers = own.map((layer) => summarize(layer, quantization));
  return {
    recipe: recipeOf({ quantization }),
    weights: weightsIn(own),
    bytes: bytesOnDisk(source),
    layers,
    floatLayers: layers.filter(({ quantized }) => !quantized).map(({ name }) => name),
    attentionBits: hasAttention(own) ? (quantization?.attentionBits ?? FLOAT_BITS) : null,
  };
}

/** A float component that cannot be run is left out, since the denoiser can be inspected without it. */
function summarizeComponent(component: ModelComponent): ComponentSummary[] {
  const { folder: name, source } = component;
  const quantization = isQuantized(source) ? source.quantization() : undefined;
  const opened = quantization ? openComponent(component) : unlessRefused(() => openComponent(component));
  return opened ? [{ name, ...summarizeNetwork(opened.layers, source, quantization) }] : [];
}

/** Lists a model's layers and the precision that each runs at. */
export async function inspect(options: InspectOptions = {}): Promise<InspectResult> {
  const files = await locateModel(options, new Job(options), { encodesText: false });
  const { network, conversion, ...loaded } = loadDenoiser(files.denoiser);
  const quantization = conversion
    ? { recipe: { name: conversion.from }, layers: conversion.layers }
    : loaded.quantization;
  return {
    model: files.name,
    family: network.className,
    input: [network.input.channels, network.input.height, network.input.width],
    classes: network.classes,
    ...summarizeNetwork(network.layers, files.denoiser, quantization),
    components: componentsOf({ files, family: familyOf(network) }).flatMap(summarizeComponent),
    ...recordsOf(quantization),
  };
}
