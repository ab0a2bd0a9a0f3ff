// The one loop that every learned method runs in.
import { type StoredTensor, storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { TrainingContext } from './context.js';
import type { Example } from './examples.js';
import { Optimizer, type Parameter } from './optimizer.js';
import type { TrainingRecord } from './record.js';

const VALIDATIONS = 12;
const CHECKPOINT_SECONDS = 30;
const WARM_UP = 0.02;

export interface Gradients {
  readonly loss: number;
  readonly gradients: readonly (Tensor | undefined)[];
}

/** What a method wants trained, and how. `progress` runs from 0 to 1. */
export interface TrainingSpec {
  readonly parameters: readonly Parameter[];
  /** Anything else that changes along the way and has to survive a kill. */
  readonly state?: readonly Tensor[];
  /** Unless the recipe says how long to train. */
  readonly iterations: number;
  /** How often to validate along the way, where the usual would take too large a share of the time. */
  readonly validations?: number;
  batchAt(iteration: number): Promise<Example>;
  /** For a method with phases. It comes before each iteration, with the progress that there will be after it. */
  prepare?(progress: number, optimizer: Optimizer): void;
  loss(example: Example, progress: number): Tensor;
  /** What the optimizer is handed, where that is not the loss's own gradient. */
  gradients?(values: readonly Tensor[], loss: () => Tensor, iteration: number): Gradients;
  /** Scores the model as it would be saved, on other seeds than those trained on. Lower is better. */
  validate(): Promise<number>;
  /** Multiplies the rates. By default they warm up briefly and then fall evenly to 0. */
  pace?(progress: number): number;
}

/** For a method that trains several times over: which turn this is, of how many that share the budget. */
export interface Turn {
  readonly index: number;
  readonly of: number;
}

interface TrainingState extends TrainingRecord {
  /** The training losses since the last point of the curve. */
  recent: { sum: number; count: number };
  /** The last of the evenly spaced validations that was made. The first, before any training, is 0. */
  validated: number;
  finished: boolean;
}

function usualPace(progress: number): number {
  return Math.min(progress / WARM_UP, 1 - progress);
}

class Training {
  private readonly optimizer: Optimizer;
  private readonly live: readonly Tensor[];
  private readonly name: string;
  private best: Float32Array[] = [];
  private state: TrainingState;

  constructor(
    private readonly training: TrainingContext,
    private readonly spec: TrainingSpec,
    private readonly turn: Turn,
  ) {
    this.optimizer = new Optimizer(spec.parameters);
    this.live = [...spec.parameters.map(({ values }) => values), ...(spec.state ?? [])];
    this.name = `${training.id}-${turn.index}`;
    const recent = { sum: 0, count: 0 };
    this.state = {
      method: training.method,
      iterations: 0,
      seconds: 0,
      bestIteration: 0,
      curve: [],
      recent,
      validated: -1,
      finished: false,
    };
  }

  async run(): Promise<TrainingRecord> {
    this.resume();
    if (!this.state.finished) {
      await this.train();
      this.state.finished = true;
      this.checkpoint();
    }
    for (const [index, values] of this.best.entries()) this.live[index].data.set(values);
    const { recent, validated, finished, ...record } = this.state;
    return record;
  }

  /** A time budget alone sets no limit on the iterations. `ahead` counts that many more as done. */
  private progress(ahead = 0): number {
    const { seconds = Infinity, iterations = seconds < Infinity ? Infinity : this.spec.iterations } =
      this.training.context.recipe.training ?? {};
    const shares = [
      (this.state.iterations + ahead) / Math.ceil(iterations / this.turn.of),
      (this.state.seconds * this.turn.of) / seconds,
    ];
    return Math.min(1, Math.max(...shares));
  }

  private async train(): Promise<void> {
    const { state, turn } = this;
    const began = performance.now() / 1000 - state.seconds;
    let saved = state.seconds;
    try {
      await this.validateIfDue();
      while (this.progress() < 1) {
        this.step(await this.spec.batchAt(state.iterations));
        state.seconds = performance.now() / 1000 - began;
        await this.validateIfDue();
        if (state.seconds - saved > CHECKPOINT_SECONDS) {
          this.checkpoint();
          saved = state.seconds;
        }
        await this.training.context.report({ stage: 'training', fraction: (turn.index + this.progress()) / turn.of });
      }
    } catch (error) {
      if (this.training.context.settings.signal?.aborted && state.iterations > 0) this.checkpoint();
      throw error;
    }
  }

  private step(example: Example): void {
    const [{ spec, state }, progress] = [this, this.progress(0.5)];
    spec.prepare?.(this.progress(1), this.optimizer);
    scope(() => {
      const values = spec.parameters.map((parameter) => parameter.values);
      const compute = (): Tensor => spec.loss(example, progress);
      const { loss, gradients } = spec.gradients?.(values, compute, state.iterations) ?? gradientsOf(values, compute);
      if (!Number.isFinite(loss)) this.training.refuse(`diverged at iteration ${state.iterations + 1}; lower its rate`);
      this.optimizer.update(gradients, (spec.pace ?? usualPace)(progress));
      state.recent = { sum: state.recent.sum + loss, count: state.recent.count + 1 };
    });
    state.iterations++;
  }

  private async validateIfDue(): Promise<void> {
    const { state } = this;
    const due = Math.floor(this.progress() * (this.spec.validations ?? VALIDATIONS));
    if (due === state.validated) return;
    const validation = await this.spec.validate();
    if (!Number.isFinite(validation)) this.training.refuse(`diverged by iteration ${state.iterations}; lower its rate`);
    if (state.curve.every((point) => validation < point.validation)) {
      this.best = this.spec.parameters.map(({ values }) => values.data.slice());
      state.bestIteration = state.iterations;
    }
    const { sum, count } = state.recent;
    state.curve.push({ iteration: state.iterations, training: count ? sum / count : null, validation });
    state.recent = { sum: 0, count: 0 };
    state.validated = due;
  }

  /** Once training has finished, only its result is kept. */
  private checkpoint(): void {
    const listed = (list: string, arrays: readonly Float32Array[]): [string, StoredTensor][] =>
      arrays.map((values, index) => [`${list}.${index}`, storedFloats(values, [values.length])]);
    const midway = this.state.finished
      ? []
      : [
          ...listed(
            'live',
            this.live.map(({ data }) => data),
          ),
          ...this.optimizer.store(),
        ];
    this.training.context.store.write(this.name, {
      tensors: new Map([...listed('best', this.best), ...midway]),
      notes: this.state,
    });
  }

  private resume(): void {
    const piece = this.training.context.store.read<TrainingState>(this.name);
    if (!piece) return;
    const read = (name: string): Float32Array => toFloat32(piece.tensors.get(name) as StoredTensor);
    this.state = piece.notes;
    this.best = this.spec.parameters.map((_, index) => read(`best.${index}`));
    if (this.state.finished) return;
    for (const [index, { data }] of this.live.entries()) data.set(read(`live.${index}`));
    this.optimizer.restore(piece.tensors);
  }
}

/** Trains, resuming where an earlier run was stopped, and leaves in the parameters the values that validated best. */
export function train(
  training: TrainingContext,
  spec: TrainingSpec,
  turn: Turn = { index: 0, of: 1 },
): Promise<TrainingRecord> {
  return new Training(training, spec, turn).run();
}
