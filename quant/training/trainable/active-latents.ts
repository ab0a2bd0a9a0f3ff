// Calibration latents that are added in rounds, at the timesteps where they are needed most.
import { combine } from '../../../samplers/combine.js';
import { toImage } from '../../../samplers/prediction.js';
import { toArray } from '../../../tensor/layout.js';
import { Generator } from '../../../tensor/random.js';
import { Tensor } from '../../../tensor/tensor.js';
import { leastBy } from '../../../tensor/values.js';
import type { TrainingContext } from '../context.js';
import { type Example, gather, plainExamples, type Sample, shuffled } from '../examples.js';

const ROUNDS = 16;
const ITERATIONS_A_ROUND = 10;
const BATCHES_A_ROUND = 4;
const UNCHOSEN = -1;

export const ACTIVE_ITERATIONS = ROUNDS * ITERATIONS_A_ROUND;

export function choiceScores(entropies: readonly number[], counts: readonly number[], eta: number): number[] {
  return entropies.map((entropy, step) => entropy + 1 / (eta * (counts[step] + 1)));
}

/** Draws steps one at a time, adding each to `counts`. The steps are in the order of sampling, so a tie goes to the noisiest. */
export function chooseSteps(entropies: readonly number[], counts: number[], eta: number, draws: number): number[] {
  return Array.from({ length: draws }, () => {
    const scores = choiceScores(entropies, counts, eta);
    const step = leastBy([...scores.keys()], (at) => -scores[at]);
    counts[step]++;
    return step;
  });
}

export interface LatentSettings {
  /** How unsure the search is at each step of the plan. */
  entropies(): number[];
  readonly eta: number;
  /** Adds fresh noise to the finished image and asks for that noise, in place of the float model's answer. */
  readonly renoise: boolean;
}

export class ActiveLatents {
  /** The step of each latent. It has to be kept, because it depends on the parameters of its round. */
  readonly chosen: Tensor;
  private readonly pool: Sample[] = [];

  constructor(
    private readonly training: TrainingContext,
    private readonly settings: LatentSettings,
  ) {
    this.chosen = Tensor.of(new Float32Array(ROUNDS * BATCHES_A_ROUND * training.batch).fill(UNCHOSEN));
  }

  async batchAt(iteration: number): Promise<Example> {
    const { batch, plan } = this.training;
    const due = Math.min(ROUNDS, Math.floor(iteration / ITERATIONS_A_ROUND) + 1) * BATCHES_A_ROUND * batch;
    const steps = this.chosen.data;
    const known = steps.filter((step) => step !== UNCHOSEN);
    if (known.length < due) {
      const counts = plan.timesteps.map((_, step) => known.filter((other) => other === step).length);
      steps.set(chooseSteps(this.settings.entropies(), counts, this.settings.eta, due - known.length), known.length);
    }
    while (this.pool.length < due) await this.addBatch(this.pool.length);
    return gather(shuffled(this.pool, iteration).slice(0, batch));
  }

  private async addBatch(first: number): Promise<void> {
    const { training } = this;
    const calls = await plainExamples(training.trajectories('training', first, training.batch), training);
    for (let row = 0; row < training.batch; row++) {
      const step = this.chosen.data[first + row];
      const call = calls.findLast(
        ({ input }) => input.timesteps.data[0] === Math.fround(training.plan.timesteps[step]),
      ) as Example;
      // Under guidance, the two branches take turns.
      const own = training.cfgScale !== 1 && (first + row) % 2 ? row + training.batch : row;
      const example = gather([[call, own]]);
      this.pool.push([
        this.settings.renoise ? this.renoised(example, gather([[calls[calls.length - 1], own]]), step) : example,
        0,
      ]);
    }
  }

  private renoised({ input, target }: Example, last: Example, step: number): Example {
    const {
      levels,
      config: { prediction_type: type },
    } = this.training.plan;
    const { size, shape } = input.sample;
    const image = toImage(type, last.target.data.subarray(0, size), last.input.sample.data, levels[levels.length - 2]);
    const [noise, { alpha, sigma }] = [new Generator(this.pool.length).normal(size), levels[step]];
    const answer = toArray(target);
    const answers = {
      epsilon: noise,
      sample: image,
      v_prediction: combine([alpha, noise], [-sigma, image]),
      flow_prediction: combine([1, noise], [-1, image]),
    };
    answer.set(answers[type]);
    return {
      input: { ...input, sample: Tensor.of(combine([alpha, image], [sigma, noise]), shape) },
      target: Tensor.of(answer, target.shape),
    };
  }
}
