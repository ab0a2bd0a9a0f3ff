import type { Layer, LayerKernel } from '../models/layer.js';
import type { Network } from '../models/network.js';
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
  /** The sampler, steps, guidance and size that it was made for, which become its defaults. */
  readonly sampling?: Sampling;
  readonly training?: readonly TrainingRecord[];
  /** By layer: the error of its output on the float model's inputs, as a share of that output's size. */
  readonly errors?: Readonly<Record<string, number>>;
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

/** Moves the network's layers onto the integer kernels, and puts its extensions in place. */
export function applyQuantization(network: Network, quantization: Quantization): void {
  for (const [layer, kernel] of standInKernels(network, quantization)) layer.kernel = kernel;
  for (const layer of network.layers) {
    const stored = quantization.layers.get(layer.name);
    if (stored && changesModule(stored))
      layer.kernel = new IntegerKernel(...changeModule(layer, stored, quantization.base !== undefined));
  }
  extendNetwork(network, quantization);
}
