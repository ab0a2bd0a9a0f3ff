import { UserError } from '../errors.js';
import { attentionOf } from '../models/blocks/self-attention.js';
import type { Layer, LayerKernel } from '../models/layer.js';
import type { Network } from '../models/network.js';
import { type Base, besideBase } from './layer/extensions/delta-base.js';
import { hashedAttention, isHashed, readHash, withoutKeys } from './layer/extensions/hashed-attention.js';
import { applyGates, type Gates } from './layer/extensions/lazy-gates.js';
import { IntegerKernel, integerKernels } from './layer/integer-kernel.js';
import type { QuantizedLayer } from './layer/quantized-layer.js';
import type { Sampling } from './recipes/recipe.js';
import type { TrainingRecord } from './training/record.js';

/** All that a recipe made of a network. */
export interface Quantization {
  /** A record of how the layers were made. Running them does not depend on it. */
  readonly recipe: { readonly name: string };
  readonly layers: ReadonlyMap<string, QuantizedLayer>;
  /** Present if the layers hold only their differences from this. */
  readonly base?: Base;
  /** The sampler, steps, guidance and size that it was made for, which become its defaults. */
  readonly sampling?: Sampling;
  readonly gates?: Gates;
  readonly training?: readonly TrainingRecord[];
  /** By layer: the error of its output on the float model's inputs, as a share of that output's size. */
  readonly errors?: Readonly<Record<string, number>>;
}

export function withRecords(quantization: Quantization, ...records: TrainingRecord[]): Quantization {
  return { ...quantization, training: [...(quantization.training ?? []), ...records] };
}

/** The kernels that stand for float layers. That leaves out those of hashed attention, which give other outputs. */
export function standInKernels(network: Network, { layers, base }: Quantization): Map<Layer, LayerKernel> {
  const kernels = integerKernels(network.layers, new Map([...layers].filter(([, layer]) => !isHashed(layer))));
  return base ? new Map([...kernels].map(([layer, kernel]) => [layer, besideBase(layer, kernel, base)])) : kernels;
}

function applyHash(layer: Layer, stored: QuantizedLayer, { base }: Quantization): void {
  const attention = attentionOf(layer);
  if (!attention || base) throw new UserError(`the quantized model is damaged: ${layer.name} cannot have a hash`);
  const [hash, rest] = readHash(layer.definition, attention.heads, stored);
  layer.kernel = new IntegerKernel(withoutKeys(layer.definition), rest);
  attention.mix = (projected) => hashedAttention(projected, hash);
}

/** Moves the network's layers onto the integer kernels, and puts its hashes and gates in place. */
export function applyQuantization(network: Network, quantization: Quantization): void {
  for (const [layer, kernel] of standInKernels(network, quantization)) layer.kernel = kernel;
  for (const layer of network.layers) {
    const stored = quantization.layers.get(layer.name);
    if (stored && isHashed(stored)) applyHash(layer, stored, quantization);
  }
  if (quantization.gates) applyGates(network, quantization.gates);
}
