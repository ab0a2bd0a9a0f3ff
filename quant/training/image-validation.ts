// Finished images, to validate and to train on. Sampling averages a model's noise away and adds up its bias, and the error of single
// steps cannot tell the two apart.
import type { DenoiserInput } from '../../models/network.js';
import { toImage, toNoise } from '../../samplers/prediction.js';
import { binary } from '../../tensor/elementwise.js';
import { lasting } from '../../tensor/layout.js';
import { chain, scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Guided } from '../context.js';
import type { TrainingContext } from './context.js';
import { type Collector, type Example, gather, inputOf, samplesOf, validationExamples } from './examples.js';
import { geometricMean, sampleErrors } from './losses.js';
import type { Student } from './student.js';

type Start = Pick<Example, 'input' | 'partner'>;

/** A trajectory gives one image where it gives many steps, so images need more of them. */
const VALIDATION_BATCHES = 8;
const [OF_SAMPLE, OF_OUTPUT] = [Float32Array.of(1, 0), Float32Array.of(0, 1)];

function weighted([a, b]: ArrayLike<number> & Iterable<number>, x: Tensor, y: Tensor): Tensor {
  return binary('add', binary('mul', x, a), binary('mul', y, b));
}

/** DDIM along the plan's timesteps. `partner` is the start without its condition. */
export function unroll(
  { plan, cfgScale }: Guided,
  forward: (input: DenoiserInput) => Tensor,
  { input, partner }: Start,
): Tensor {
  const {
    levels,
    config: { prediction_type: type, clip_sample: clips, clip_sample_range: limit },
  } = plan;
  return chain(input.sample, plan.timesteps.entries(), (sample, [step, timestep]) => {
    const timesteps = Tensor.of(Array(sample.length(0)).fill(timestep));
    const predict = (start: DenoiserInput): Tensor =>
      forward({ ...start, sample, timesteps }).narrow(1, 0, sample.length(1));
    const output = partner ? weighted([cfgScale, 1 - cfgScale], predict(input), predict(partner)) : predict(input);
    const [image, noise] = [toImage, toNoise].map((convert) =>
      weighted(convert(type, OF_OUTPUT, OF_SAMPLE, levels[step]), sample, output),
    );
    const limited = clips ? binary('min', binary('max', image, -limit), limit) : image;
    return weighted([levels[step + 1].alpha, levels[step + 1].sigma], limited, noise);
  });
}

/** A trajectory's first call, which under guidance holds each sample twice. */
export function startOf(call: DenoiserInput, { cfgScale }: Guided): Start {
  if (cfgScale === 1) return { input: inputOf(call) };
  const rows = samplesOf([{ input: inputOf(call), target: call.sample }]);
  const half = (index: number): DenoiserInput =>
    gather(rows.slice((index * rows.length) / 2, ((index + 1) * rows.length) / 2)).input;
  return { input: half(0), partner: half(1) };
}

/** Each seed's noise, and the image that the teacher makes of it. */
export const finishedImages: Collector = async (calls, training) => {
  for await (const call of calls) {
    const start = startOf(call, training);
    return [
      { ...start, target: scope(() => lasting(unroll(training, (input) => training.network.forward(input), start))) },
    ];
  }
  return [];
};

/** Gives the function that measures the geometric mean of the images' squared errors, which falls as PSNR rises. */
export async function imageValidation(
  training: TrainingContext,
  student: Student,
  batches = VALIDATION_BATCHES,
  collect = finishedImages,
): Promise<() => Promise<number>> {
  const examples = await validationExamples(training, collect, batches);
  return () =>
    student.validate(examples, (forward, example) =>
      geometricMean(sampleErrors(unroll(training, forward, example), example.target)),
    );
}
