// What a student is trained on: the teacher's calls along its own trajectories, cut into samples and shuffled.

import { mapConditioning } from '../../models/conditioning.js';
import { evaluate } from '../../models/evaluate.js';
import type { DenoiserInput } from '../../models/network.js';
import { concat, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Generator } from '../../tensor/random.js';
import { Tensor } from '../../tensor/tensor.js';
import type { RecordedCall } from '../calibration/replay.js';
import type { SeedUse, TrainingContext } from './context.js';

/** Batches of trajectories that are shuffled together, and how often each sample is then used. */
const BATCHES_A_ROUND = 4;
const USES = 2;
const VALIDATION_BATCHES = 2;

export interface Example {
  readonly input: DenoiserInput;
  /** What the student should make of it. */
  readonly target: Tensor;
  /** Another point of the same trajectory, for a method that pairs two. */
  readonly partner?: DenoiserInput;
}

/** Makes the examples of one batch of trajectories. */
export type Collector = (calls: AsyncIterable<RecordedCall>, training: TrainingContext) => Promise<Example[]>;

export interface Examples {
  /** The same for an iteration whenever it is asked for, so that a resumed run sees what a whole one would. */
  batchAt(iteration: number): Promise<Example>;
  /** From other seeds than any batch. */
  readonly validation: readonly Example[];
}

export function inputOf({ sample, timesteps, conditioning }: DenoiserInput): DenoiserInput {
  return { sample, timesteps, conditioning };
}

/** The float network's output. */
export function teacherOutput({ network }: TrainingContext, input: DenoiserInput): Tensor {
  const values = evaluate(network.layers, () => network.forward(input));
  return Tensor.of(values, input.sample.shape.with(1, (input.sample.length(1) * values.length) / input.sample.size));
}

/** Each call as it is, with the teacher's answer. */
export const plainExamples: Collector = async (calls, training) => {
  const examples: Example[] = [];
  for await (const call of calls) {
    examples.push({ input: inputOf(call), target: call.output ?? teacherOutput(training, call) });
    await training.context.pause();
  }
  return examples;
};

/** No later step removes the noise of the last, which so does most harm to an image. This gives it about `share` of all. */
export function stressingLastStep(collect: Collector, share: number): Collector {
  return async (calls, training) => {
    const examples = await collect(calls, training);
    const repeats = Math.round(((examples.length - 1) * share) / (1 - share)) - 1;
    return [...examples, ...Array<Example>(Math.max(0, repeats)).fill(examples[examples.length - 1])];
  };
}

export type Sample = readonly [example: Example, row: number];

export function samplesOf(examples: readonly Example[]): Sample[] {
  return examples.flatMap((example) =>
    Array.from({ length: example.target.length(0) }, (_, row): Sample => [example, row]),
  );
}

/** One example, of the given rows of others. */
export function gather(samples: readonly Sample[]): Example {
  const rows = (pick: (example: Example) => Tensor | undefined): Tensor | undefined => {
    const parts = samples.flatMap(([example, row]) => pick(example)?.narrow(0, row, 1) ?? []);
    return (
      parts[0] &&
      Tensor.of(
        scope(() => toArray(concat(parts, 0))),
        parts[0].shape.with(0, parts.length),
      )
    );
  };
  const input = (pick: (example: Example) => DenoiserInput | undefined): DenoiserInput | undefined => {
    const first = pick(samples[0][0]);
    const field = (of: (input: DenoiserInput) => Tensor | undefined): Tensor =>
      rows((example) => of(pick(example) as DenoiserInput)) as Tensor;
    return (
      first && {
        sample: field(({ sample }) => sample),
        timesteps: field(({ timesteps }) => timesteps),
        conditioning: mapConditioning(first.conditioning, (_, name) =>
          field(({ conditioning }) => conditioning?.[name]),
        ),
      }
    );
  };
  return {
    input: input((example) => example.input) as DenoiserInput,
    target: rows((example) => example.target) as Tensor,
    partner: input((example) => example.partner),
  };
}

export function shuffled<Item>(items: readonly Item[], seed: number): Item[] {
  const keys = new Generator(seed).uniform(items.length);
  return [...items.keys()].sort((a, b) => keys[a] - keys[b]).map((index) => items[index]);
}

async function collectBatches(
  training: TrainingContext,
  collect: Collector,
  use: SeedUse,
  first: number,
  count: number,
): Promise<Example[]> {
  const examples: Example[] = [];
  for (let batch = first; batch < first + count; batch++) {
    examples.push(...(await collect(training.trajectories(use, batch * training.batch, training.batch), training)));
  }
  return examples;
}

/** A large model has a batch of one, and its validation is kept to one trajectory. */
export function validationExamples(
  training: TrainingContext,
  collect: Collector = plainExamples,
  batches = VALIDATION_BATCHES,
): Promise<Example[]> {
  return collectBatches(training, collect, 'validation', 0, Math.min(training.batch, batches));
}

/** An endless supply: fresh trajectories in rounds, of which only the current one is held. */
export async function teacherExamples(
  training: TrainingContext,
  collect: Collector = plainExamples,
): Promise<Examples> {
  const { batch } = training;
  const validation = await validationExamples(training, collect);
  const batches = Math.min(batch, BATCHES_A_ROUND);
  const samplesPerSeed = samplesOf(validation).length / (Math.min(batch, VALIDATION_BATCHES) * batch);
  const perRound = USES * batches * samplesPerSeed;
  let held = { round: -1, samples: [] as Sample[] };
  return {
    validation,
    async batchAt(iteration) {
      const round = Math.floor(iteration / perRound);
      if (held.round !== round) {
        const samples = samplesOf(await collectBatches(training, collect, 'training', round * batches, batches));
        held = {
          round,
          samples: Array.from({ length: USES }, (_, use) => shuffled(samples, round * USES + use)).flat(),
        };
      }
      const start = (iteration % perRound) * batch;
      return gather(held.samples.slice(start, start + batch));
    },
  };
}
