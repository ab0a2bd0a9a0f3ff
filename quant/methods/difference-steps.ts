// ME-Switch's distillation (Liu, Gong, Zhang, He, Cai and Zhuang, 2024): it learns the steps of a rounded difference.

import { z } from 'zod';
import { intercepting, type LayerDefinition } from '../../models/layer.js';
import type { DenoiserInput } from '../../models/network.js';
import { binary } from '../../tensor/elementwise.js';
import { Tensor } from '../../tensor/tensor.js';
import { type Base, besideBase, differenceOf } from '../layer/extensions/delta-base.js';
import type { LayerParts } from '../layer/quantized-layer.js';
import { withGradients } from '../training/custom-gradient.js';
import { distillationOptions, distilled } from '../training/distillation.js';
import type { NetworkMethod } from '../training/method.js';
import { parameter } from '../training/optimizer.js';
import { needsLayers, Student } from '../training/student.js';
import type { TrainableWeights } from '../training/trainable/form.js';
import { beforeRounding } from '../training/trainable/formats.js';
import { ladderOf, levelValues, nearestCodes } from '../weights/levels.js';
import { asHalves } from '../weights/whole-numbers.js';
import { meSwitch, onSteps } from './me-switch.js';

/** The difference is frozen, and each row's step is learned as a multiple of its first value, with LSQ's gradient. */
export function stepsForm(difference: LayerDefinition, parts: LayerParts, rate: number): TrainableWeights {
  const { grid, weights } = beforeRounding(difference, parts);
  const ladder = ladderOf(grid.bits, grid.bits === 1);
  const gains = parameter(new Float32Array(grid.rows).fill(1), [grid.rows, 1], rate, { bounds: [0.01, 100] });
  const steps = (): Tensor => binary('mul', gains.values, Tensor.of(parts.integers.scales, [grid.rows, 1]));
  return {
    parameters: [gains],
    weight() {
      const learned = steps();
      const units = asHalves(learned.data.subarray(0, grid.rows));
      const codes = nearestCodes(weights.data, units, ladder);
      const slopes = levelValues(codes, Float32Array.of(1), ladder);
      const depth = weights.length(1);
      for (let row = 0; row < grid.rows && grid.bits > 1; row++) {
        for (let at = row * depth, unit = units[row]; at < (row + 1) * depth && unit > 0; at++) {
          const exact = weights.data[at] / unit;
          if (exact > ladder.lowest && exact < ladder.lowest + ladder.count - 1) slopes[at] -= exact;
        }
      }
      const values = Tensor.of(levelValues(codes, units, ladder), weights.shape);
      return withGradients(values, [learned, Tensor.of(slopes, weights.shape)]);
    },
    finish: () => onSteps(weights.data, grid, steps().data.subarray(0, grid.rows)),
  };
}

const stepOptions = distillationOptions.extend({
  /** Of the steps, relative to their first values. */
  rate: z.number().positive().default(0.01),
});

export const differenceSteps: NetworkMethod<z.output<typeof stepOptions>> = {
  kind: 'network',
  options: stepOptions,
  onDifferences: true,
  whyUnsupported(subject) {
    const other = subject.chosen.find(({ definition }) => subject.roundingOf(definition)?.method !== meSwitch);
    return other ? `learns the steps of me-switch, which does not round ${other.name}` : needsLayers(subject);
  },
  learn(training, settings) {
    const { network, quantization } = training;
    const base = quantization.base as Base;
    const differences = network.layers.filter(({ name }) => quantization.layers.has(name));
    const forward = (input: DenoiserInput): Tensor =>
      intercepting(
        differences,
        (layer, kernel, x, fusion) => besideBase(layer, kernel, base).forward(x, fusion),
        () => network.forward(input),
      );
    const student = new Student({ ...training, network: { ...network, forward } }, (definition, parts) => ({
      weights: stepsForm(differenceOf(definition, base), parts, settings.rate),
    }));
    return distilled(training, student, settings);
  },
};
