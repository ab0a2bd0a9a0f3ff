import { UserError } from '../errors.js';
import type { ComponentSource } from '../models/component.js';
import type { Layer, LayerKernel } from '../models/layer.js';
import type { Network } from '../models/network.js';
import { undoConversion } from './converted.js';
import {
  changeModule,
  changesModule,
  extendedKernel,
  extendNetwork,
  type NetworkExtras,
} from './layer/extensions/registry.js';
import { IntegerKernel, integerKernels } from './layer/integer-kernel.js';
import type { QuantizedLayer } from './layer/quantized-layer.js';
import type { Sampling } from './recipes/schema.js';
import type { TrainingRecord } from './training/record.js';

/** All that a recipe made of a network. */
export interface Quantization extends NetworkExtras {
  /** A record of how the layers were made. Running them does not depend on it. */
  readonly recipe: { readonly name: string };
  readonly layers: ReadonlyMap<string, QuantizedLayer>;
  /** Present if attention is on integers too. */
  readonly attentionBits?: 8;
  /** Of a denoiser: the model's other networks that were quantized with it, by their folders. */
  readonly components?: Readonly<Record<string, QuantizedComponent>>;
  /** The sampler, steps, guidance and size that it was made for, which become its defaults. */
  readonly sampling?: Sampling;
  readonly training?: readonly TrainingRecord[];
  /** By layer: the error of its output on the float model's inputs, as a share of that output's size. */
  readonly errors?: Readonly<Record<string, number>>;
}

/** A quantized decoder or text encoder, in memory or in its folder. */
export interface QuantizedComponent extends ComponentSource {
  quantization(): Quantization;
  /** Present unless its files are what it holds. It fills `folder`. */
  save?(folder: string): Promise<void>;
}

export function withRecords(quantization: Quantization, ...records: TrainingRecord[]): Quantization {
  return { ...quantization, training: [...(quantization.training ?? []), ...records] };
}

/** The kernels that stand for float layers. That leaves out the layers that change their module. */
export function standInKernels(network: Pick<Network, 'layers'>, quantization: Quantization): Map<Layer, LayerKernel> {
  const layers = new Map([...quantization.layers].filter(([, layer]) => !changesModule(layer)));
  const kernels = [...integerKernels(network.layers, layers)];
  return new Map(kernels.map(([layer, kernel]) => [layer, extendedKernel(layer, kernel, quantization)]));
}

/** Moves the network's layers and attention onto the integer kernels, and puts its extensions in place. */
export function applyQuantization(
  network: Pick<Network, 'layers' | 'attention' | 'branches'>,
  quantization: Quantization,
): void {
  undoConversion(network.layers);
  for (const [layer, kernel] of standInKernels(network, quantization)) layer.kernel = kernel;
  for (const layer of network.layers) {
    const stored = quantization.layers.get(layer.name);
    if (stored && changesModule(stored))
      layer.kernel = new IntegerKernel(...changeModule(layer, stored, quantization.base !== undefined));
  }
  if (network.attention && quantization.attentionBits) network.attention.bits = quantization.attentionBits;
  extendNetwork(network, quantization);
}

export function checkLayersExist(layers: readonly Layer[], quantization: Quantization, origin: string): void {
  const names = new Set(layers.map(({ name }) => name));
  const stray = [...quantization.layers.keys()].find((name) => !names.has(name));
  if (stray) throw new UserError(`${origin} lists ${stray}, which is not a layer of this model`);
}
