// LazyDiT (Shen, Song, Zhou and others): a linear gate before each attention and feed-forward module learns when its
// output from the step before will do. Only every second step has gates, so what is reused is one step old.

import { z } from 'zod';
import type { SkippableModule } from '../../models/blocks/skippable.js';
import { type Fusion, type Layer, type LayerKernel, withKernels } from '../../models/layer.js';
import type { DenoiserInput } from '../../models/network.js';
import { binary, mapValues, unary } from '../../tensor/elementwise.js';
import { lookup } from '../../tensor/embedding.js';
import { withoutGradient } from '../../tensor/gradients/tape.js';
import { lasting } from '../../tensor/layout.js';
import { outsideScopes, scope } from '../../tensor/memory.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { applyEpilogue, overPixels } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { leastBy } from '../../tensor/values.js';
import { gateLogits, tokenSums } from '../layer/extensions/lazy-gates.js';
import { integerKernels } from '../layer/integer-kernel.js';
import { withRecords } from '../quantization.js';
import type { TrainingContext } from '../training/context.js';
import { type Collector, type Example, type Examples, plainExamples, teacherExamples } from '../training/examples.js';
import { type Turn, train } from '../training/loop.js';
import { mean, meanSquaredError } from '../training/losses.js';
import type { NetworkMethod } from '../training/method.js';
import { type Parameter, parameter } from '../training/optimizer.js';
import type { TrainingRecord } from '../training/record.js';
import { meanOver, Student } from '../training/student.js';

const [LEAST_PENALTY, MOST_PENALTY] = [1e-8, 1];
const CLOSE_ENOUGH = 0.005;
const ITERATIONS_A_TURN = 100;

const options = z.strictObject({
  /** The share of module calls to skip. */
  ratio: z.number().gt(0).max(0.5).default(0.3),
  /** The most times that the gates are trained, in the search for the penalty that gives this ratio. */
  turns: z.int().min(1).max(100).default(9),
  /** About how far one update moves a logit. */
  rate: z.number().positive().default(0.3),
});

/** Every second call, with the one before it as its partner. */
const gatedCalls: Collector = async (calls, training) => {
  const examples = await plainExamples(calls, training);
  return training.plan.timesteps.flatMap((timestep, step) => {
    const at = examples.findIndex(({ input }) => input.timesteps.data[0] === Math.fround(timestep));
    return step % 2 ? { ...examples[at], partner: examples[at - 1].input } : [];
  });
};

/** (1 − s)·fresh + s·cached, for a score s of [batch, 1]. */
export function blended(fresh: Tensor, cached: Tensor, scores: Tensor): Tensor {
  return binary('add', fresh, binary('mul', binary('sub', cached, fresh), overPixels(scores, fresh)));
}

interface TrainedGates {
  readonly gates: readonly Parameter[];
  readonly ratio: number;
  readonly record: TrainingRecord;
}

class GateTrainer {
  private readonly branches: readonly SkippableModule[];
  private readonly student: Student;
  private readonly plain: ReadonlyMap<Layer, LayerKernel>;

  constructor(
    private readonly training: TrainingContext,
    private readonly examples: Examples,
  ) {
    this.branches = training.network.branches ?? [];
    this.student = new Student(training, () => undefined);
    this.plain = integerKernels(training.network.layers, training.quantization.layers);
  }

  /** Trains gates from zero, with `penalty` on each module that is computed. */
  async run(penalty: number, rate: number, turn: Turn): Promise<TrainedGates> {
    const { training, examples, branches } = this;
    const { steps } = training.plan;
    const size = this.cachesFor(examples.validation[0].input)[0].size / examples.validation[0].target.length(0);
    const gates = branches.map(({ width }) =>
      parameter(new Float32Array(steps * width), [steps, width], rate / size, { byRow: true }),
    );
    const cost = (example: Example, hard: boolean): Tensor => {
      const { error, skipped } = this.gatedPass(example, gates, hard);
      return binary('add', error, binary('mul', binary('sub', skipped, 1), -penalty * branches.length));
    };
    const spec = {
      parameters: gates,
      iterations: ITERATIONS_A_TURN * turn.of,
      validations: 2,
      batchAt: examples.batchAt,
      loss: (example: Example) => cost(example, false),
      validate: () => meanOver(training, examples.validation, (example) => cost(example, true)),
    };
    const record = await train(training, spec, turn);
    const skipped = await meanOver(
      training,
      examples.validation,
      (example) => this.gatedPass(example, gates, true).skipped,
    );
    return { gates, record, ratio: (skipped * Math.floor(steps / 2)) / steps };
  }

  private through<Result>(
    forward: (branch: SkippableModule, index: number, x: Tensor, fusion: Fusion) => Tensor,
    body: () => Result,
  ): Result {
    for (const [index, branch] of this.branches.entries())
      branch.forward = (x, fusion) => forward(branch, index, x, fusion);
    try {
      return body();
    } finally {
      for (const branch of this.branches) branch.forward = branch.compute;
    }
  }

  private plainForward(input: DenoiserInput): Tensor {
    return withKernels(this.plain, () => this.training.network.forward(input));
  }

  private cachesFor(input: DenoiserInput): Tensor[] {
    const caches: Tensor[] = [];
    const keep = (branch: SkippableModule, index: number, x: Tensor, { before, after = {} }: Fusion): Tensor => {
      const output = branch.compute(x, { before });
      caches[index] = lasting(output);
      return applyEpilogue(output, after);
    };
    withoutGradient(() => scope(() => void this.through(keep, () => this.plainForward(input))));
    return caches;
  }

  /** With `hard`, the gates decide as they will in sampling, on the integer kernels. */
  private gatedPass(
    { input, partner, target }: Example,
    gates: readonly Parameter[],
    hard: boolean,
  ): { error: Tensor; skipped: Tensor } {
    const caches = this.cachesFor(partner as DenoiserInput);
    const steps = Tensor.of(
      input.timesteps.data.map((timestep) =>
        this.training.plan.timesteps.findIndex((other) => Math.fround(other) === timestep),
      ),
    );
    let skipped = Tensor.of([0], []);
    const gated = (branch: SkippableModule, index: number, x: Tensor, { before, after = {} }: Fusion): Tensor => {
      const modulated = applyPrologue(x, before);
      const logits = gateLogits(tokenSums(modulated), lookup(gates[index].values, steps));
      const scores = hard ? mapValues([logits], (logit) => (logit > 0 ? 1 : 0)) : unary('sigmoid', logits);
      skipped = outsideScopes(() => binary('add', skipped, binary('div', mean(scores), gates.length)));
      return applyEpilogue(blended(branch.compute(modulated, {}), caches[index], scores), after);
    };
    const output = this.through(gated, () => (hard ? this.plainForward(input) : this.student.forward(input)));
    return { error: meanSquaredError(output, target), skipped };
  }
}

export const lazydit: NetworkMethod<z.output<typeof options>> = {
  kind: 'network',
  options,
  bindsSampling: true,
  whyUnsupported({ network, plan }) {
    if (!network.branches) return `skips the modules of a DiT, and this model is ${network.className}`;
    return plan?.steps === 1 ? 'reuses the step before, so it needs at least 2 steps' : undefined;
  },
  async learn(training, { ratio, turns, rate }) {
    const { network, plan, quantization } = training;
    const trainer = new GateTrainer(training, await teacherExamples(training, gatedCalls));
    const reachable = Math.min(ratio, Math.floor(plan.steps / 2) / plan.steps);
    const tried: TrainedGates[] = [];
    const miss = (result: { ratio: number }): number => Math.abs(result.ratio - reachable);
    // Bisection on the penalty's logarithm. Skipping all that can be skipped needs no search.
    let [low, high] = [reachable < ratio || ratio === 0.5 ? MOST_PENALTY : LEAST_PENALTY, MOST_PENALTY];
    for (let index = 0; index < turns && !tried.some((result) => miss(result) <= CLOSE_ENOUGH); index++) {
      const penalty = Math.sqrt(low * high);
      tried.push(await trainer.run(penalty, rate, { index, of: turns }));
      [low, high] = tried[index].ratio < reachable ? [penalty, high] : [low, penalty];
    }
    const { gates, record, ratio: reached } = leastBy(tried, miss);
    const weights = new Map(network.branches?.map(({ name }, index) => [name, gates[index].values]));
    return withRecords({ ...quantization, gates: { timesteps: plan.timesteps, weights, ratio: reached } }, record);
  },
};
