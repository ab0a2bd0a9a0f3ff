// Makes a base of a network, for the variants that hold only their differences from it.

import { createHash } from 'node:crypto';
import { UserError } from '../../errors.js';
import { FloatKernel, type LayerDefinition, type LayerKernel } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import { binary } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import type { Base, BaseLayer } from './extensions/delta-base.js';
import { restoreWeight } from './input-transform.js';
import { IntegerKernel } from './integer-kernel.js';
import { finiteWeight } from './layer-state.js';
import { type LayerParts, type QuantizedLayer, readLayer } from './quantized-layer.js';
import { fixedSimulation, simulatedKernel, weightMatrix } from './simulated-kernel.js';

function effectiveWeight(definition: LayerDefinition, parts: LayerParts): Float32Array {
  const [weight, { lowRank }] = [restoreWeight(dequantize(parts.integers), definition, parts), parts];
  if (!lowRank) return weight;
  return scope(() => toArray(binary('add', weightMatrix(definition, weight), matmul(lowRank.left, lowRank.right))));
}

function baseLayerOf(given: LayerDefinition, quantized: QuantizedLayer | undefined): BaseLayer {
  const definition = { ...given, bias: undefined };
  const stored = quantized && {
    ...quantized,
    tensors: new Map([...quantized.tensors].filter(([part]) => part !== 'bias')),
  };
  const read = (): LayerParts | undefined => stored && readLayer(definition, stored);
  let simulated: LayerKernel | undefined;
  return {
    kernel: stored ? new IntegerKernel(definition, stored) : new FloatKernel(definition),
    get simulated() {
      simulated ??= simulatedKernel(definition, fixedSimulation(definition, read()));
      return simulated;
    },
    readWeight() {
      const parts = read();
      return parts ? effectiveWeight(definition, parts) : finiteWeight(definition);
    },
  };
}

function digestOf({ layers }: Network, quantized: ReadonlyMap<string, QuantizedLayer>): string {
  const hash = createHash('sha256');
  for (const { name, definition } of layers) {
    const stored = quantized.get(name);
    hash.update(JSON.stringify([name, stored?.settings]));
    if (!stored) hash.update(definition.readWeight());
    else for (const part of [...stored.tensors.keys()].sort()) hash.update(stored.tensors.get(part)?.bytes() ?? '');
  }
  return hash.digest('hex');
}

function shapeOf({ outputs, inputs, window }: LayerDefinition): string {
  return JSON.stringify([outputs, inputs, window]);
}

/** `quantized` has those of the network's layers that are not in float. */
export function baseOf(network: Network, quantized: ReadonlyMap<string, QuantizedLayer> = new Map()): Base {
  const layers = new Map(
    network.layers.map(({ name, definition }) => [
      name,
      { shape: shapeOf(definition), layer: baseLayerOf(definition, quantized.get(name)) },
    ]),
  );
  return {
    digest: digestOf(network, quantized),
    layerFor(variant) {
      const found = layers.get(variant.name);
      if (found?.shape === shapeOf(variant)) return found.layer;
      throw new UserError(
        `The base has no layer like ${variant.name}; --base takes the model that this was tuned from`,
      );
    },
  };
}
