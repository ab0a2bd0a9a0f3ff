// Quantization-aware distillation: every weight, scale and float part of the quantized layers is trained to give the
// float model's output along the float model's own trajectories.
import { z } from 'zod';
import type { Tensor } from '../../tensor/tensor.js';
import { blockOutputs, blockwiseError } from '../training/blocks.js';
import { distillationOptions, distilled, gridsForm, VALIDATIONS } from '../training/distillation.js';
import type { Example } from '../training/examples.js';
import type { NetworkMethod } from '../training/method.js';
import { needsLayers, Student } from '../training/student.js';
import { adapterForm, latentForm, needsPlainGrid } from '../training/trainable/weights.js';

const options = z.strictObject({
  /** Of the weights, in steps of their grid. With 0 they keep their codes. */
  rate: z.number().min(0).default(0.001),
  /** Of scales, biases, channel divisors, low-rank branches and static grids, relative to their size. */
  floatRate: z.number().min(0).default(0.0005),
  /** Learns an update of this rank and not every weight, which takes seven times the float model's memory. */
  rank: z.int().min(1).max(4096).optional(),
  loss: z.enum(['end-to-end', 'block-wise']).default('end-to-end'),
  ...distillationOptions.shape,
});

export const distill: NetworkMethod<z.output<typeof options>> = {
  kind: 'network',
  options,
  afterRecipe: { target: 'pictures', rate: 0.003, floatRate: 0.0015 },
  whyUnsupported(subject, { rate, loss, target }) {
    if (loss === 'block-wise' && target === 'pictures')
      return 'cannot train block-wise on pictures; choose one of the two';
    return needsLayers(subject) ?? needsPlainGrid(subject, () => rate > 0);
  },
  learn(training, { rate, floatRate, rank, loss, ...distillation }) {
    const rates = { rate, scaleRate: floatRate / 10, fromCodes: distillation.target === 'pictures' };
    const student = new Student(training, (definition, parts) => {
      const form = rank ? adapterForm : latentForm;
      return {
        weights: rate > 0 ? form(definition, parts, { ...rates, rank: rank ?? 0 }) : undefined,
        inputs: gridsForm(definition, parts, floatRate),
        floatRate,
      };
    });
    const byBlocks = ({ input }: Example): Tensor => {
      const floats = blockOutputs(training.network, input);
      return blockwiseError(training.network, student.kernels, input, { floats, targets: floats });
    };
    const bySteps = { validations: VALIDATIONS, ...(loss === 'block-wise' && { loss: byBlocks }) };
    return distilled(training, student, distillation, distillation.target === 'steps' ? bySteps : {});
  },
};
