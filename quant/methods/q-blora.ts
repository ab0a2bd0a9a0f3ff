// Q-BLoRA (Shen, Lai, Wang and others, 2025): a float adapter beside frozen codes, whose input and output are λ times
// narrower and whose rank is λ times higher than LoRA's, for as many parameters.
import { z } from 'zod';
import type { LayerDefinition } from '../../models/layer.js';
import { binary } from '../../tensor/elementwise.js';
import { Generator } from '../../tensor/random.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import { finiteWeight } from '../layer/layer-state.js';
import { roundedToStorage } from '../layer/low-rank.js';
import { type LowRank, poolingSchema, withRepeats } from '../layer/pooled-low-rank.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import { distillationOptions, distilled } from '../training/distillation.js';
import type { NetworkMethod } from '../training/method.js';
import { parameter } from '../training/optimizer.js';
import { needsLayers, Student, type TrainableLowRank } from '../training/student.js';
import { typicalStep } from '../training/trainable/formats.js';

const options = distillationOptions.extend({
  /** Of the LoRA with as many parameters. It is lowered where a layer is too narrow for it. */
  rank: z.int().min(1).max(4096).default(4),
  /** λ. With 1 this is plain LoRA. */
  pooling: poolingSchema.default(2),
  /** Of the adapter, in steps of the weights' grid. */
  rate: z.number().positive().default(0.005),
});

type Options = z.output<typeof options>;

/** The random factor has unit variance; the other starts at zero. */
export function balancedBranch(
  { inputs, outputs, window }: LayerDefinition,
  { rank: wanted, pooling, rate }: Omit<Options, 'lastStep'>,
  step: number,
): TrainableLowRank {
  const [rows, columns] = [outputs / pooling, (tapsOf(window) * inputs) / pooling];
  const rank = Math.min(pooling * wanted, rows, columns);
  const down = parameter(new Generator(columns).normal(rank * columns), [rank, columns], 10 * rate);
  const up = parameter(new Float32Array(rows * rank), [rows, rank], (rate * step * pooling) / Math.sqrt(rank));
  // The mean of a run of inputs is their sum over λ.
  const pooled = (): LowRank => ({ left: up.values, right: binary('div', down.values, pooling) });
  return {
    parameters: [down, up],
    factors: () => withRepeats(pooled(), pooling),
    finish: () => withRepeats(roundedToStorage(pooled()), pooling),
  };
}

export const qBlora: NetworkMethod<Options> = {
  kind: 'network',
  options,
  whyUnsupported(subject, { pooling }) {
    const odd = subject.chosen.find(({ definition: { inputs, outputs } }) => inputs % pooling || outputs % pooling);
    if (odd) return `cannot pool the channels of ${odd.name} by ${pooling}; exclude that layer`;
    const first = subject.earlier.find((name) => ['svdquant', 'quailora', 'odlri', 'q-blora'].includes(name));
    return first ? `cannot add a branch to that of ${first}` : needsLayers(subject);
  },
  learn(training, settings) {
    const student = new Student(training, (definition, parts) => {
      if (parts.lowRank) training.refuse(`cannot add a second branch to ${definition.name}; exclude that layer`);
      const step = typicalStep(weightMatrix(definition, finiteWeight(definition)), parts.precision.weightBits);
      return { branch: balancedBranch(definition, settings, step) };
    });
    return distilled(training, student, settings);
  },
};
