// Decides which timesteps a plan of fewer steps visits.

import { planSampling } from '../../samplers/plan.js';
import { leastBy, meanOf } from '../../tensor/values.js';
import type { RecordedCall } from '../calibration/replay.js';
import type { DiffproOptions } from '../methods/diffpro.js';
import type { Sampling } from '../recipes/schema.js';
import type { CandidateEvaluator, Kernels } from './evaluator.js';
import { prunedByDrift, strided, tailLength } from './schedules.js';
import { driftOf } from './sensitivity.js';

const STRIDES = [1, 0.85, 0.7, 0.55, 1.4].flatMap((power) =>
  [false, true].map((visitsLast) => ({ power, visitsLast })),
);

/** Undefined where it has no list of that length. */
type Rule = (steps: number) => Sampling | undefined;

export class StepChooser {
  readonly most: number;
  readonly fewest: number;
  private winner?: Rule;
  private teacher?: Promise<readonly RecordedCall[]>;

  constructor(
    private readonly evaluator: CandidateEvaluator,
    private readonly given: Sampling | undefined,
    private readonly options: DiffproOptions,
  ) {
    const { steps } = evaluator.reference;
    const { pruning, maxSteps = steps } = options;
    this.fewest = pruning === 'none' ? steps : pruning === 'drift' ? Math.max(1, tailLength(steps, options)) : 1;
    this.most = pruning === 'none' ? steps : Math.min(steps, maxSteps);
  }

  denoiserCalls(steps: number): number {
    const { config, sampler } = this.evaluator.reference;
    return steps < 1 ? 0 : planSampling(config, { sampler, steps }).denoiserCalls;
  }

  /** What `--steps` would give. */
  evenlySpaced(steps: number, timesteps?: number[]): Sampling | undefined {
    const { sampler, steps: prunedFrom } = this.evaluator.reference;
    return steps === prunedFrom ? this.given : { sampler, steps, timesteps, prunedFrom };
  }

  /** The float model's first call at each of its timesteps. */
  teacherCalls(): Promise<readonly RecordedCall[]> {
    this.teacher ??= this.evaluator
      .trace(new Map())
      .then(({ calls }) =>
        this.evaluator.reference.timesteps.map((t) => leastBy(calls, (call) => Math.abs(call.timesteps.data[0] - t))),
      );
    return this.teacher;
  }

  async drifts(student: Kernels): Promise<number[]> {
    return driftOf(this.evaluator.network, student, await this.teacherCalls());
  }

  /** The rules compete once, on the float model, and the winner serves every later count. */
  async choose(steps: number, student: () => Kernels): Promise<Sampling | undefined> {
    if (steps === this.evaluator.reference.steps) return this.given;
    this.winner ??= await this.compete(await this.rules(student), steps);
    return this.winner(steps) ?? this.evenlySpaced(steps);
  }

  private async rules(student: () => Kernels): Promise<Rule[]> {
    const { pruning } = this.options;
    const all = this.evaluator.reference.timesteps.map(Math.round);
    const visiting = (timesteps?: number[]): Sampling | undefined =>
      timesteps && new Set(timesteps).size === timesteps.length
        ? this.evenlySpaced(timesteps.length, timesteps)
        : undefined;
    const strides: Rule[] = [
      (steps) => this.evenlySpaced(steps),
      ...STRIDES.map((stride) => (steps: number) => visiting(strided(all, steps, stride))),
    ];
    if (pruning === 'stride') return strides;
    const drifts = await this.drifts(student());
    const byDrift: Rule = (steps) => visiting(prunedByDrift(all, drifts, steps, this.options));
    return pruning === 'drift' ? [byDrift] : [...strides, byDrift];
  }

  private async compete(rules: readonly Rule[], steps: number): Promise<Rule> {
    if (rules.length === 1) return rules[0];
    const scores: number[] = [];
    await this.evaluator.report('Choosing the timesteps', 0);
    for (const rule of rules) {
      const sampling = rule(steps);
      scores.push(sampling ? meanOf(await this.evaluator.fidelity(new Map(), sampling, 'screening')) : -Infinity);
      await this.evaluator.report('Choosing the timesteps', scores.length / rules.length);
    }
    return rules[scores.indexOf(Math.max(...scores))];
  }
}
