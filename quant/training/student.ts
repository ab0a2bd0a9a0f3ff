// The quantized network as training sees it: layers simulated in floats, some of whose parts are learned.

import { type Layer, type LayerDefinition, type LayerKernel, withKernels } from '../../models/layer.js';
import type { DenoiserInput } from '../../models/network.js';
import { binary } from '../../tensor/elementwise.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import { rootMeanSquare } from '../../tensor/values.js';
import { rotationSigns } from '../layer/input-transform.js';
import { integerKernels } from '../layer/integer-kernel.js';
import { roundedToStorage } from '../layer/low-rank.js';
import type { LowRank } from '../layer/pooled-low-rank.js';
import { type LayerParts, type QuantizedLayer, readLayer, storeLayer } from '../layer/quantized-layer.js';
import { fixedSimulation, type Simulation, simulatedKernel } from '../layer/simulated-kernel.js';
import type { Quantization } from '../quantization.js';
import { withRecords } from '../quantization.js';
import type { TrainingContext } from './context.js';
import type { Example } from './examples.js';
import { meanSquaredError } from './losses.js';
import { type Parameter, parameter } from './optimizer.js';
import type { TrainingRecord } from './record.js';
import type { TrainableActivations } from './trainable/activations.js';
import type { TrainableWeights } from './trainable/form.js';

/** A new low-rank branch, whose factors are computed from what is learned. */
export interface TrainableLowRank {
  readonly parameters: readonly Parameter[];
  factors(): LowRank;
  finish(): LowRank;
}

/** What is learned of one layer. The rest stays as the earlier passes left it. */
export interface TrainableParts {
  readonly weights?: TrainableWeights;
  readonly inputs?: TrainableActivations;
  readonly branch?: TrainableLowRank;
  /** The rate, relative to their size, of the layer's float parts: its bias, channel divisors and low-rank branch. */
  readonly floatRate?: number;
}

type Forward = (input: DenoiserInput) => Tensor;

export type Loss = (forward: Forward, example: Example) => Tensor;

export const stepError: Loss = (forward, { input, target }) => meanSquaredError(forward(input), target);

interface TrainableLayer {
  readonly parameters: readonly Parameter[];
  readonly simulation: Partial<Simulation>;
  finish(): Partial<LayerParts>;
}

function copyOf({ data, shape }: Tensor, relativeRate: number): Parameter {
  return parameter(data, shape, relativeRate * rootMeanSquare(data));
}

function floatParts({ inputs, ...definition }: LayerDefinition, parts: LayerParts, rate: number): TrainableLayer {
  const { divisors, rotation = 1, lowRank, bias: firstBias = definition.bias } = parts;
  const bias = firstBias && copyOf(firstBias, rate);
  const gains = parameter(new Float32Array(inputs).fill(1), [inputs], rate, { bounds: [0.01, 100] });
  const first = parameter(
    rotationSigns(inputs, rotation).map((sign, at) => sign / (divisors?.[at] ?? 1)),
    [inputs],
    0,
  ).values;
  const [left, right] = lowRank ? [copyOf(lowRank.left, rate), copyOf(lowRank.right, rate)] : [];
  const branch = left && right && { left: left.values, right: right.values };
  return {
    parameters: [gains, bias, left, right].filter((learned) => learned !== undefined),
    simulation: {
      bias: bias?.values,
      lowRank: branch,
      transform: () => ({ factors: binary('mul', gains.values, first), rotation }),
    },
    finish: () => ({
      bias: bias?.values,
      divisors: gains.values.data.map((gain, at) => (divisors?.[at] ?? 1) / gain),
      lowRank: branch && roundedToStorage(branch),
    }),
  };
}

function trainableLayerOf(definition: LayerDefinition, parts: LayerParts, trainable: TrainableParts): TrainableLayer {
  const { weights, inputs, branch, floatRate } = trainable;
  const floats = floatRate ? floatParts(definition, parts, floatRate) : undefined;
  return {
    parameters: [weights, inputs, branch, floats].flatMap((form) => form?.parameters ?? []),
    simulation: {
      ...floats?.simulation,
      ...(weights && { weight: weights.weight }),
      ...(inputs && { roundInput: inputs.roundInput }),
    },
    finish: () => ({
      ...floats?.finish(),
      ...(weights && { integers: weights.finish() }),
      ...(inputs && { activations: inputs.finish() }),
      ...(branch && { lowRank: branch.finish() }),
    }),
  };
}

/** The mean over examples of a number that is computed from each. */
export async function meanOver(
  training: TrainingContext,
  examples: readonly Example[],
  measure: (example: Example) => Tensor,
): Promise<number> {
  let sum = 0;
  for (const example of examples) {
    sum += scope(() => measure(example).data[0]);
    await training.context.pause();
  }
  return sum / examples.length;
}

export class Student {
  readonly parameters: Parameter[] = [];
  readonly kernels = new Map<Layer, LayerKernel>();
  private readonly simulations = new Map<Layer, Simulation>();
  private readonly finishers = new Map<string, () => QuantizedLayer>();

  /** `trainable` is asked about each layer that the pass may change. */
  constructor(
    private readonly training: TrainingContext,
    trainable: (definition: LayerDefinition, parts: LayerParts) => TrainableParts | undefined,
  ) {
    for (const layer of training.network.layers) {
      const { definition } = layer;
      const stored = training.quantization.layers.get(layer.name);
      const parts = stored && readLayer(definition, stored);
      const learned = parts && training.chosen.includes(layer) ? trainable(definition, parts) : undefined;
      const trainableLayer = parts && learned && trainableLayerOf(definition, parts, learned);
      const simulation = { ...fixedSimulation(definition, parts), ...trainableLayer?.simulation };
      if (learned?.branch)
        Object.defineProperty(simulation, 'lowRank', { get: learned.branch.factors, enumerable: true });
      this.simulations.set(layer, simulation);
      this.kernels.set(layer, simulatedKernel(definition, simulation));
      if (!trainableLayer) continue;
      this.parameters.push(...trainableLayer.parameters);
      this.finishers.set(layer.name, () => storeLayer({ ...parts, ...trainableLayer.finish() }));
    }
  }

  readonly forward: Forward = (input) => withKernels(this.kernels, () => this.training.network.forward(input));

  layers(): Map<string, QuantizedLayer> {
    return new Map(
      [...this.training.quantization.layers].map(([name, layer]) => [name, this.finishers.get(name)?.() ?? layer]),
    );
  }

  /** For many calls in one loss: the weights are rounded once, in the current scope. */
  frozen(): Forward {
    const kernels = [...this.simulations].map(([layer, simulation]) => {
      const [weight, transform] = [simulation.weight(), simulation.transform()];
      return [
        layer,
        simulatedKernel(layer.definition, { ...simulation, weight: () => weight, transform: () => transform }),
      ] as const;
    });
    return (input) => withKernels(new Map(kernels), () => this.training.network.forward(input));
  }

  /** The error of the layers as they would be saved, on the integer kernels. */
  validate(examples: readonly Example[], error: Loss = stepError): Promise<number> {
    const { training } = this;
    const kernels = integerKernels(training.network.layers, this.layers());
    return meanOver(training, examples, (example) =>
      error((input) => withKernels(kernels, () => training.network.forward(input)), example),
    );
  }

  finish(record: TrainingRecord): Quantization {
    return withRecords({ ...this.training.quantization, layers: this.layers() }, record);
  }
}

/** The usual `whyUnsupported` of a method that trains quantized layers. */
export function needsLayers({ chosen }: Pick<TrainingContext, 'chosen'>): string | undefined {
  return chosen.length === 0 ? 'has no quantized layer to train' : undefined;
}
