// Examples that pair the start of each sampling interval with its middle.
import type { DenoiserInput } from '../../models/network.js';
import { alignedIntervals, carriedOver, type Point } from '../../samplers/alignment.js';
import { combine } from '../../samplers/combine.js';
import type { Denoiser } from '../../samplers/denoiser.js';
import { withGuidance } from '../../samplers/guidance.js';
import { binaryInto } from '../../tensor/elementwise.js';
import { lasting, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import type { TrainingContext } from './context.js';
import { type Collector, type Example, inputOf, teacherOutput } from './examples.js';
import { startOf, unroll } from './image-validation.js';

export interface Pairing {
  /** Where the student is asked. The teacher is asked at the other point. */
  readonly student: 'start' | 'middle';
  /** The share of the target that comes from the other point. */
  readonly weight: number;
}

async function pairsFrom(
  first: DenoiserInput,
  training: TrainingContext,
  { student, weight }: Pairing,
): Promise<Example[]> {
  const { plan, cfgScale } = training;
  const { shape } = first.sample;
  const [copies, imageSize] = [cfgScale === 1 ? 1 : 2, first.sample.size / shape[0]];
  const asked = new Map<number, Example>();
  const ask: Denoiser = (x, timestep) => {
    const input = {
      ...inputOf(first),
      sample: Tensor.of(x, shape),
      timesteps: Tensor.of(Array(shape[0]).fill(timestep)),
    };
    const target = teacherOutput(training, input);
    asked.set(timestep, { input, target });
    // Without a learned variance, which is left as the teacher has it.
    return toArray(target.narrow(1, 0, shape[1]));
  };
  /** Guidance passes on whatever is added to both its branches. */
  const moved = (point: Point, output: Float32Array, partner: Point): Example => {
    const { input, target } = asked.get(point.timestep) as Example;
    const change = Tensor.of(combine([1, output], [-1, point.output]), shape.with(0, shape[0] / copies));
    const own = Tensor.of(toArray(target), target.shape);
    for (let copy = 0; copy < copies; copy++) {
      const rows = own.narrow(0, copy * change.length(0), change.length(0)).narrow(1, 0, shape[1]);
      binaryInto(rows, 'add', rows, change);
    }
    return { input, target: own, partner: asked.get(partner.timestep)?.input };
  };
  const noise = toArray(first.sample.narrow(0, 0, shape[0] / copies));
  const denoiser = copies === 1 ? ask : withGuidance(ask, { scale: cfgScale, imageSize });
  const examples: Example[] = [];
  for await (const { start, middle, aligned } of alignedIntervals(denoiser, {
    plan,
    noise,
    imageSize,
    weight: student === 'start' ? weight : 0,
  })) {
    if (student === 'start' || !middle) examples.push(moved(start, aligned, middle ?? start));
    else
      examples.push(
        moved(middle, combine([1 - weight, middle.output], [weight, carriedOver(plan, start, middle)]), start),
      );
    await training.context.pause();
  }
  return examples;
}

/** Takes only the noise and the conditions from the teacher's trajectories, and follows them on its own. */
export function alignedExamples(pairing: Pairing): Collector {
  return async (calls, training) => {
    for await (const first of calls) return pairsFrom(first, training, pairing);
    return [];
  };
}

/** Each seed's noise, and the picture that DDIM makes of the aligned outputs along its trajectory. */
export function alignedImages(weight: number): Collector {
  return async (calls, training) => {
    for await (const first of calls) {
      const steps = await pairsFrom(first, training, { student: 'start', weight });
      const start = startOf(first, training);
      const copies = start.partner ? 2 : 1;
      let asked = 0;
      const answer = ({ sample }: DenoiserInput): Tensor => {
        const [step, copy] = [Math.floor(asked / copies), asked++ % copies];
        return steps[step].target.narrow(0, copy * sample.length(0), sample.length(0));
      };
      return [{ ...start, target: scope(() => lasting(unroll(training, answer, start))) }];
    }
    return [];
  };
}
