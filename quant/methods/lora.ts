// Trains a low-rank adapter beside each layer's frozen codes (QLoRA: Dettmers, Pagnoni, Holtzman and Zettlemoyer, 2023).
// It starts from the branch that an earlier pass gave the layer, or else from zero.
import { z } from 'zod';
import type { LayerDefinition } from '../../models/layer.js';
import { binary, mapValues } from '../../tensor/elementwise.js';
import { lasting, transposed } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Generator } from '../../tensor/random.js';
import { reduce } from '../../tensor/reduction.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { rankOf, rankSchema } from '../fitting/low-rank-fitting.js';
import { finiteWeight } from '../layer/layer-state.js';
import { roundedToStorage } from '../layer/low-rank.js';
import type { LowRank } from '../layer/pooled-low-rank.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import { distillationOptions, distilled } from '../training/distillation.js';
import type { NetworkMethod } from '../training/method.js';
import { needsLayers, Student } from '../training/student.js';
import { typicalStep } from '../training/trainable/formats.js';

const options = distillationOptions.extend({
  /** Of a new adapter. By default a sixteenth of the layer's narrower side, up to 32. */
  rank: rankSchema.optional(),
  /** In steps of the weights' grid. */
  rate: z.number().positive().default(0.002),
});

function zeroStart({ inputs, outputs, window }: LayerDefinition, rank: number): LowRank {
  const depth = inputs * tapsOf(window);
  return {
    left: Tensor.of(new Float32Array(outputs * rank), [outputs, rank]),
    right: Tensor.of(new Generator(depth).normal(rank * depth), [rank, depth]),
  };
}

/** The same product, with unit variance in each row of the right factor, so that one rate suits any start. */
function normalized({ left, right }: LowRank): LowRank {
  return scope(() => {
    const squares = reduce('sum', binary('mul', right, right), [1]);
    const sizes = mapValues([squares], (sum) => Math.sqrt(sum / right.length(1)) || 1);
    return { left: lasting(binary('mul', left, transposed(sizes))), right: lasting(binary('div', right, sizes)) };
  });
}

export const lora: NetworkMethod<z.output<typeof options>> = {
  kind: 'network',
  options,
  whyUnsupported: needsLayers,
  learn(training, settings) {
    const student = new Student(training, (definition, { lowRank, precision }) => {
      const factors = normalized(lowRank ?? zeroStart(definition, rankOf(definition, settings.rank)));
      const step = typicalStep(weightMatrix(definition, finiteWeight(definition)), precision.weightBits);
      const parameters = [
        { values: factors.left, rate: (settings.rate * step) / Math.sqrt(factors.right.length(0)) },
        { values: factors.right, rate: 10 * settings.rate },
      ];
      return { branch: { parameters, factors: () => factors, finish: () => roundedToStorage(factors) } };
    });
    return distilled(training, student, settings);
  },
};
