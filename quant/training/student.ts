// The quantized network as training sees it: layers simulated in floats, some of whose parts are learned.

import { type Layer, type LayerDefinition, type LayerKernel, withKernels } from '../../models/layer.js';
import type { DenoiserInput } from '../../models/network.js';
import { binary } from '../../tensor/elementwise.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import { rootMeanSquare } from '../../tensor/values.js';
import { rotationSigns } from '../input-transform.js';
import { integerKernels } from '../integer-kernel.js';
import { type LowRank, roundedToStorage } from '../low-rank.js';
import type { Quantization } from '../quantization.js';
import { withRecords } from '../quantization.js';
import { type LayerParts, type QuantizedLayer, readLayer, storeLayer } from '../quantized-layer.js';
import { fixedSimulation, type Simulation, simulatedKernel } from '../simulated-kernel.js';
import type { Example } from './examples.js';
import type { InputForm } from './input-forms.js';
import type { Lesson } from './lesson.js';
import { meanSquaredError } from './losses.js';
import { type Parameter, parameter } from './optimizer.js';
import type { TrainingRecord } from './record.js';
import type { WeightForm } from './weight-forms.js';

/** A new low-rank branch, whose factors are computed from what is learned. */
export interface BranchForm {
  readonly parameters: readonly Parameter[];
  factors(): LowRank;
  finish(): LowRank;
}

/** What is learned of one layer. The rest stays as the earlier passes left it. */
export interface Curriculum {
  readonly weights?: WeightForm;
  readonly inputs?: InputForm;
  readonly branch?: BranchForm;
  /** The rate, relative to their size, of the layer's float parts: its bias, channel divisors and low-rank branch. */
  readonly floatRate?: number;
}

type Forward = (input: DenoiserInput) => Tensor;

export type Loss = (forward: Forward, example: Example) => Tensor;

export const stepError: Loss = (forward, { input, target }) => meanSquaredError(forward(input), target);

interface Pupil {
  readonly parameters: readonly Parameter[];
  readonly simulation: Partial<Simulation>;
  finish(): Partial<LayerParts>;
}

function copyOf({ data, shape }: Tensor, relativeRate: number): Parameter {
  return parameter(data, shape, relativeRate * rootMeanSquare(data));
}

function floatParts({ inputs, ...definition }: LayerDefinition, parts: LayerParts, rate: number): Pupil {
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

function pupilOf(definition: LayerDefinition, parts: LayerParts, curriculum: Curriculum): Pupil {
  const { weights, inputs, branch, floatRate } = curriculum;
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
  lesson: Lesson,
  examples: readonly Example[],
  measure: (example: Example) => Tensor,
): Promise<number> {
  let sum = 0;
  for (const example of examples) {
    sum += scope(() => measure(example).data[0]);
    await lesson.workshop.pause();
  }
  return sum / examples.length;
}

export class Student {
  readonly parameters: Parameter[] = [];
  readonly kernels = new Map<Layer, LayerKernel>();
  private readonly simulations = new Map<Layer, Simulation>();
  private readonly finishers = new Map<string, () => QuantizedLayer>();

  /** `curriculum` is asked about each layer that the pass may change. */
  constructor(
    private readonly lesson: Lesson,
    curriculum: (definition: LayerDefinition, parts: LayerParts) => Curriculum | undefined,
  ) {
    for (const layer of lesson.network.layers) {
      const { definition } = layer;
      const stored = lesson.quantization.layers.get(layer.name);
      const parts = stored && readLayer(definition, stored);
      const learned = parts && lesson.chosen.includes(layer) ? curriculum(definition, parts) : undefined;
      const pupil = parts && learned && pupilOf(definition, parts, learned);
      const simulation = { ...fixedSimulation(definition, parts), ...pupil?.simulation };
      if (learned?.branch)
        Object.defineProperty(simulation, 'lowRank', { get: learned.branch.factors, enumerable: true });
      this.simulations.set(layer, simulation);
      this.kernels.set(layer, simulatedKernel(definition, simulation));
      if (!pupil) continue;
      this.parameters.push(...pupil.parameters);
      this.finishers.set(layer.name, () => storeLayer({ ...parts, ...pupil.finish() }));
    }
  }

  readonly forward: Forward = (input) => withKernels(this.kernels, () => this.lesson.network.forward(input));

  layers(): Map<string, QuantizedLayer> {
    return new Map(
      [...this.lesson.quantization.layers].map(([name, layer]) => [name, this.finishers.get(name)?.() ?? layer]),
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
    return (input) => withKernels(new Map(kernels), () => this.lesson.network.forward(input));
  }

  /** The error of the layers as they would be saved, on the integer kernels. */
  validate(examples: readonly Example[], error: Loss = stepError): Promise<number> {
    const { lesson } = this;
    const kernels = integerKernels(lesson.network.layers, this.layers());
    return meanOver(lesson, examples, (example) =>
      error((input) => withKernels(kernels, () => lesson.network.forward(input)), example),
    );
  }

  graduate(record: TrainingRecord): Quantization {
    return withRecords({ ...this.lesson.quantization, layers: this.layers() }, record);
  }
}

/** The usual objection of a method that trains quantized layers. */
export function needsLayers({ chosen }: Pick<Lesson, 'chosen'>): string | undefined {
  return chosen.length === 0 ? 'has no quantized layer to train' : undefined;
}
