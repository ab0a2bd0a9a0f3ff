// Mixed-order trajectory alignment, after Zeng, Song, Wan and others (2025), whose paper we know only from summaries.
// The quantized model learns, at the start of each step, what the float model says in its middle, so that one of its
// steps does the work of a second-order one.
import { z } from 'zod';
import { canAlign } from '../../samplers/alignment.js';
import { combine } from '../../samplers/combine.js';
import { binary } from '../../tensor/elementwise.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Quantization } from '../quantization.js';
import { alignedExamples, alignedImages } from '../training/aligned-examples.js';
import { blockOutputs, blockwiseError } from '../training/blocks.js';
import type { TrainingContext } from '../training/context.js';
import { trainedOnPictures } from '../training/distillation.js';
import { type Examples, plainExamples, teacherExamples } from '../training/examples.js';
import { train } from '../training/loop.js';
import { cosineDistance, meanSquaredError } from '../training/losses.js';
import type { NetworkMethod } from '../training/method.js';
import { type Loss, needsLayers, Student } from '../training/student.js';
import { needsPlainGrid, type RoundingForm, roundingForm } from '../training/trainable/weights.js';
import { ADAPTERS_AFTER_RECIPE, adaptedStudent, adapterOptions } from './efficientdm.js';

/** Learned rounding is free for this share of its time, and then pressed ever harder to choose. */
const FREE_SHARE = 0.2;
const [FIRST_BETA, LAST_BETA] = [20, 2];
/** As a share of the error. It has to end high, since soft weights have almost none and the hard ones a hundred times more. */
const [FIRST_PRESSURE, LAST_PRESSURE] = [0.1, 10];
const ROUNDING_RATE = 0.1;

const options = adapterOptions.extend({
  /** Lower than EfficientDM's, whose adapters start from plain rounding and have further to go. */
  rate: z.number().positive().default(0.003),
  /** By default, learned rounding where every layer has 7 or 8 bits, and else adapters. */
  form: z.enum(['rounding', 'adapters']).optional(),
  /** Where in each interval the quantized model is asked. The float model is asked at the other point. */
  student: z.enum(['start', 'middle']).default('start'),
  /** The share of the target that comes from the other point. 0 is plain distillation. */
  weight: z.number().min(0).max(1).default(1),
  /** Whether the adapters' loss also has 1 − cos. */
  cosine: z.boolean().default(true),
});

type Options = z.output<typeof options>;

async function learnAdapters(training: TrainingContext, examples: Examples, settings: Options): Promise<Quantization> {
  const student = adaptedStudent(training, settings);
  const error: Loss = (forward, { input, target }) => {
    const output = forward(input);
    return binary('add', meanSquaredError(output, target), settings.cosine ? cosineDistance(output, target) : 0);
  };
  const record = await train(training, {
    parameters: student.parameters,
    iterations: 2000,
    batchAt: examples.batchAt,
    loss: (example) => error(student.forward, example),
    validate: () => student.validate(examples.validation, error),
  });
  return student.finish(record);
}

async function learnRounding(
  training: TrainingContext,
  examples: Examples,
  { weight }: Options,
): Promise<Quantization> {
  const { network } = training;
  const forms: RoundingForm[] = [];
  const student = new Student(training, (definition, parts) => {
    forms.push(roundingForm(definition, parts, ROUNDING_RATE));
    return { weights: forms.at(-1) };
  });
  const record = await train(training, {
    parameters: student.parameters,
    iterations: 500,
    batchAt: examples.batchAt,
    pace: () => 1,
    loss({ input, target, partner }, progress) {
      const floats = blockOutputs(network, input);
      const mixed = (other: Tensor, block: number): Tensor =>
        Tensor.of(combine([1 - weight, floats[block].data], [weight, other.data]), other.shape);
      const targets = (partner ? blockOutputs(network, partner).map(mixed) : floats).with(-1, target);
      const error = blockwiseError(network, student.kernels, input, { floats, targets });
      if (progress < FREE_SHARE) return error;
      const pressed = (progress - FREE_SHARE) / (1 - FREE_SHARE);
      const beta = 2 * Math.round((FIRST_BETA + (LAST_BETA - FIRST_BETA) * pressed) / 2);
      const pressure = error.data[0] * FIRST_PRESSURE * (LAST_PRESSURE / FIRST_PRESSURE) ** pressed;
      return forms.reduce((sum, form) => binary('add', sum, binary('mul', form.indecision(beta), pressure)), error);
    },
    validate: () => student.validate(examples.validation),
  });
  return student.finish(record);
}

export const trajectoryAlignment: NetworkMethod<Options> = {
  kind: 'network',
  options,
  afterRecipe: { ...ADAPTERS_AFTER_RECIPE, weight: 0.1 },
  bindsSampling: true,
  whyUnsupported(subject, { target, form, student }) {
    const { plan } = subject;
    if (target === 'pictures' && (form === 'rounding' || student === 'middle'))
      return 'trains on pictures only with adapters, and at the start of each step';
    if (!plan || canAlign(plan)) return needsLayers(subject) ?? needsPlainGrid(subject);
    return `cannot align ${plan.sampler} with this scheduler config; give --sampler ddim or a dpm one, without thresholding`;
  },
  async learn(training, settings) {
    const { chosen, quantization, plan } = training;
    if (settings.target === 'pictures') {
      // The pictures come from first-order steps, and a solver of higher order makes the correction itself.
      const pictures = settings.weight > 0 && plan.order === 1 ? alignedImages(settings.weight) : undefined;
      return trainedOnPictures(training, adaptedStudent(training, settings), pictures);
    }
    const isPlain = settings.weight === 0 && settings.student === 'start';
    const examples = await teacherExamples(training, isPlain ? plainExamples : alignedExamples(settings));
    const isFine = chosen.every(({ name }) => (quantization.layers.get(name)?.settings.weightBits ?? 0) >= 7);
    const { form = isFine ? 'rounding' : 'adapters' } = settings;
    return (form === 'rounding' ? learnRounding : learnAdapters)(training, examples, settings);
  },
};
