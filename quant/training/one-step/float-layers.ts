// Float layers whose weights are learned, and the checkpoint that they then make.
import { type StoredTensor, storedFloats } from '../../../formats/weights/stored-tensor.js';
import type { Layer, LayerDefinition, LayerKernel } from '../../../models/layer.js';
import { toArray } from '../../../tensor/layout.js';
import { scope } from '../../../tensor/memory.js';
import { Generator } from '../../../tensor/random.js';
import { convolve } from '../../../tensor/spatial/convolve.js';
import { POINTWISE, tapsOf } from '../../../tensor/spatial/window.js';
import { Tensor } from '../../../tensor/tensor.js';
import { fixedSimulation, type Simulation, simulatedKernel, weightMatrix } from '../../layer/simulated-kernel.js';
import { type Parameter, parameter } from '../optimizer.js';

/** Where a layer starts, and how it learns. */
export interface FloatStart {
  readonly weight: Float32Array;
  readonly bias?: Float32Array;
  readonly rate: number;
  /** Learns an update of this rank, if that is smaller than the weight. */
  readonly rank?: number;
}

function learnedWeight(
  definition: LayerDefinition,
  { weight, rate, rank = Infinity }: FloatStart,
): Pick<Simulation, 'weight'> & { parameters: Parameter[] } {
  const values = weightMatrix(definition, weight);
  const [outputs, depth] = values.shape;
  if (rank * (outputs + depth) >= weight.length) return { parameters: [{ values, rate }], weight: () => values };
  const down = parameter(new Generator(depth).normal(depth * rank), [depth, rank], 0.01);
  const up = parameter(new Float32Array(outputs * rank), [outputs, rank], rate / Math.sqrt(rank));
  return { parameters: [down, up], weight: () => convolve(up.values, down.values, POINTWISE, { residual: values }) };
}

export class FloatLayers {
  readonly parameters: Parameter[] = [];
  readonly kernels = new Map<Layer, LayerKernel>();
  private readonly simulations = new Map<LayerDefinition, Simulation>();

  constructor(layers: readonly Layer[], startOf: (layer: Layer) => FloatStart) {
    for (const layer of layers) {
      const [{ definition }, start] = [layer, startOf(layer)];
      const { parameters, weight } = learnedWeight(definition, start);
      const bias = start.bias && parameter(start.bias, [definition.outputs], start.rate);
      const simulation = { ...fixedSimulation(definition), weight, bias: bias?.values };
      this.parameters.push(...parameters, ...(bias ? [bias] : []));
      this.simulations.set(definition, simulation);
      this.kernels.set(layer, simulatedKernel(definition, simulation));
    }
  }

  /** The checkpoint that the layers came from, with their weights and biases as they are now. */
  writtenInto(stored: ReadonlyMap<string, StoredTensor>): Map<string, StoredTensor> {
    const tensors = new Map(stored);
    const replace = (keys: readonly string[], values: Float32Array): void => {
      for (const [part, key] of keys.entries()) {
        const size = values.length / keys.length;
        const { shape } = stored.get(key) as StoredTensor;
        tensors.set(key, storedFloats(values.subarray(part * size, (part + 1) * size), shape));
      }
    };
    for (const [{ outputs, inputs, window, weightKeys }, { weight, bias }] of this.simulations) {
      const tapsLast = (): Tensor => Tensor.of(toArray(weight()), [outputs, tapsOf(window), inputs]).permute([0, 2, 1]);
      replace(
        weightKeys,
        scope(() => toArray(tapsLast())),
      );
      const biasKeys = weightKeys.map((key) => key.replace(/weight$/, 'bias'));
      if (bias) replace(biasKeys, toArray(bias));
    }
    return tensors;
  }
}
