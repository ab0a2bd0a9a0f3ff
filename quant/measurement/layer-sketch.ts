// The few statistics of one layer from which the effect of any way to round it on the final sample is estimated.
import type { LayerDefinition } from '../../models/layer.js';
import { binary, binaryInto } from '../../tensor/elementwise.js';
import { weightGradient } from '../../tensor/gradients/product.js';
import { reshape, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { concatenated, largestOf } from '../../tensor/values.js';
import { dynamicQuantizer } from '../activations/dynamic.js';
import { type ChannelRange, InputMoments } from '../calibration/hessian.js';
import { forInputs, forWeights, type InputTransform } from '../layer/input-transform.js';
import type { Observation } from '../method.js';
import { addEffects, type Batch, type LayerCall, randomSigns, rowsIn } from './probe.js';
import {
  addTo,
  balancingDivisors,
  channelEnergies,
  rotationOf,
  sampledChannels,
  transformsOf,
  weightEnergies,
} from './transforms.js';

/** Random sums of a layer's outputs whose weight gradients are kept: in all, and at least for each trajectory. */
const [MIXTURES, FEWEST_MIXTURES] = [16, 4];

const SAMPLED_OUTPUTS = 32;

/** Rows of weights, and rows of their gradients, both [rows, taps * inputs]. */
export interface WeightSample {
  readonly definition: LayerDefinition;
  readonly weights: Tensor;
  readonly gradients: Tensor;
}

/** An output's weights, and how many outputs it stands for. */
interface SampledOutput {
  readonly row: number;
  readonly weights: Float32Array;
  readonly standsFor: number;
}

/** Picks outputs in proportion to the harm that they can do, at even strides through its running sum. */
function sampleOutputs(weight: Tensor, sizes: Float32Array, gradientEnergies: Float32Array): SampledOutput[] {
  const harms = sizes.map((size, row) => size * gradientEnergies[row]);
  const stride = harms.reduce((sum, harm) => sum + harm, 0) / SAMPLED_OUTPUTS;
  let passed = 0.5;
  return Array.from(harms).flatMap((harm, row) => {
    const hits = Math.floor(passed + harm / stride) - Math.floor(passed);
    passed += harm / stride;
    return hits > 0 ? { row, weights: toArray(weight.narrow(0, row, 1)), standsFor: (hits * stride) / harm } : [];
  });
}

/** What the inputs that calibration sees are like. */
export class InputSketch {
  readonly energies: Float32Array;
  /** The channels around the loudest, and their moments. */
  sampled?: { readonly range: ChannelRange; readonly moments: InputMoments };

  /** The moments are taken from `share` of the rows, if that is above 0. */
  constructor(
    private readonly definition: LayerDefinition,
    private readonly share: number,
  ) {
    this.energies = new Float32Array(definition.inputs);
  }

  observe({ transformed }: Observation): void {
    const [definition, share, input] = [this.definition, this.share, transformed({ padded: true })];
    addTo(this.energies, channelEnergies(input));
    if (share === 0) return;
    if (!this.sampled) {
      const [channels, block, [loudest]] = [
        sampledChannels(definition),
        rotationOf(definition),
        largestOf(this.energies, 1),
      ];
      const range = {
        start: Math.min(loudest - (loudest % block), definition.inputs - channels),
        channels,
      };
      this.sampled = { range, moments: new InputMoments(definition, [range], share) };
    }
    this.sampled.moments.add(input);
  }
}

/** What a probe finds on inputs that calibration does not see. */
export class EffectSketch {
  /** Empty if no gradient came by. */
  transforms: readonly InputTransform[] = [];
  /** Each output's squared gradient. */
  private readonly outputEnergies: Float32Array;
  private outputs: SampledOutput[] = [];
  /** [trajectories, mixtures, taps * inputs]. Summed over tokens and steps, they tell how far a weight's errors add up. */
  private readonly weightGradients: Tensor;
  /** For each transform, [trajectories, inputs]. */
  private effects: Float32Array[] = [];
  private readonly mixtures: Tensor;

  constructor(
    private readonly definition: LayerDefinition,
    private readonly activationBits: number,
    private readonly inputs: InputSketch,
    private readonly batch: Batch,
  ) {
    const mixtures = Math.max(FEWEST_MIXTURES, Math.ceil(MIXTURES / batch.count));
    this.mixtures = binary('mul', randomSigns([mixtures, definition.outputs], definition.inputs), mixtures ** -0.5);
    this.outputEnergies = new Float32Array(definition.outputs);
    this.weightGradients = Tensor.zeros([batch.count, mixtures, definition.inputs * tapsOf(definition.window)]);
  }

  add(call: LayerCall): void {
    const { definition, batch } = this;
    addTo(this.outputEnergies, channelEnergies(call.outputGradient));
    if (this.outputs.length === 0) {
      const { outputs, columns } = weightEnergies(call.weight, definition.inputs);
      this.outputs = sampleOutputs(call.weight, outputs, this.outputEnergies);
      this.transforms = transformsOf(definition, balancingDivisors(this.inputs.energies, columns));
      this.effects = this.transforms.map(() => new Float32Array(batch.count * definition.inputs));
    }
    scope(() => this.addWeightGradients(call));
    const { simulate } = dynamicQuantizer({ definition, bits: this.activationBits });
    for (const [index, transform] of this.transforms.entries()) {
      scope(() => {
        const input = applyPrologue(call.input, { transform: forInputs(definition, transform) });
        const gradient = applyPrologue(call.inputGradient, { transform: forWeights(definition, transform) });
        addEffects(this.effects[index], binary('sub', simulate(input), input), gradient, batch);
      });
    }
  }

  /** For each transform and each trajectory, the final sample's squared error from rounding the layer's input. */
  inputErrors(): Float32Array[] {
    return this.effects.map((effects) =>
      channelEnergies(Tensor.of(effects, [this.batch.count, this.definition.inputs]).permute([1, 0])),
    );
  }

  /** Scaled so that the sample's errors sum to the layer's, with each trajectory's weight. Undefined without a gradient. */
  weightSample(trajectoryWeights: readonly number[]): WeightSample | undefined {
    if (this.outputs.length === 0) return undefined;
    const whole = this.outputEnergies.reduce((sum, energy) => sum + energy, 0);
    const rows = this.outputs.map(({ row, weights, standsFor }) => {
      const factor = Math.sqrt((standsFor * this.outputEnergies[row]) / whole);
      return weights.map((value) => value * factor);
    });
    const factors = Tensor.of(trajectoryWeights.map(Math.sqrt), [this.batch.count, 1, 1]);
    return {
      definition: { ...this.definition, outputs: rows.length },
      weights: Tensor.of(concatenated(rows), [rows.length, rows[0].length]),
      gradients: reshape(binary('mul', this.weightGradients, factors), [-1, rows[0].length]),
    };
  }

  private addWeightGradients({ input, outputGradient }: LayerCall): void {
    const [mixed, rows] = [convolve(outputGradient, this.mixtures), rowsIn(input, this.batch)];
    for (let row = 0; row < rows; row++) {
      const [x, gradient] = [input, mixed].map((all) =>
        all.narrow(0, (row * all.length(0)) / rows, all.length(0) / rows),
      );
      const sum = this.weightGradients.narrow(0, row % this.batch.count, 1);
      scope(() => void binaryInto(sum, 'add', sum, weightGradient({ x, window: this.definition.window }, gradient)));
    }
  }
}
