// Runs a recipe's passes on the layers: it samples the float model, then observes and rounds as many layers at a time
// as memory allows.
import type { Layer } from '../../models/layer.js';
import type { DenoiserInput, Network } from '../../models/network.js';
import { dropIdleMemory } from '../../tensor/memory.js';
import { sumOf } from '../../tensor/values.js';
import type { QuantizationContext } from '../context.js';
import { forInputs } from '../layer/input-transform.js';
import { initialState, type LayerState } from '../layer/layer-state.js';
import { type LayerSettings, type QuantizedLayer, storeLayer } from '../layer/quantized-layer.js';
import type { LayerInfo, LayerPass, PassCost } from '../method.js';
import type { LayerPlan, PlannedPass } from '../recipes/apply-recipe.js';
import type { LayerCosts } from './layer-costs.js';
import {
  type Observer,
  replay,
  restoreInputs,
  storeInputs,
  type TrajectoryRequest,
  trajectoryRequests,
} from './replay.js';

const DEFAULT_STATISTICS_BYTES = 1.6e9;

/** Passes that can watch the same replay, after those that need none have been applied. */
interface Phase {
  readonly passes: readonly PlannedPass[];
  readonly cost: PassCost;
}

interface LayerJob {
  readonly plan: LayerPlan;
  readonly subject: LayerInfo;
  readonly phases: readonly Phase[];
}

function calibrates({ passes }: Pick<Phase, 'passes'>): boolean {
  return passes.some(({ method }) => method.calibrates);
}

/** A transform changes what the later passes see, so it ends its phase. */
function intoPhases(passes: readonly PlannedPass[], subject: LayerInfo): Phase[] {
  const lists: PlannedPass[][] = [[]];
  for (const pass of passes) {
    lists[lists.length - 1].push(pass);
    if (pass.method.kind === 'transform') lists.push([]);
  }
  return lists.map((list) => {
    const costs = list.map(({ method, options }) => method.cost(subject, options));
    const total = (key: keyof PassCost): number => sumOf(costs, (cost) => cost[key]);
    return {
      passes: list,
      cost: { bytes: total('bytes'), observing: total('observing'), applying: total('applying') },
    };
  });
}

/** Consecutive layers whose statistics fit the budget together. */
function intoRounds(jobs: readonly LayerJob[], budget: number): LayerJob[][] {
  const bytes = ({ phases }: LayerJob): number => Math.max(...phases.map(({ cost }) => cost.bytes));
  const rounds: LayerJob[][] = [];
  for (const job of jobs) {
    const round = rounds.at(-1);
    if (round && sumOf([...round, job], bytes) <= budget) round.push(job);
    else rounds.push([job]);
  }
  return rounds;
}

/** A round's phases, lined up by their ends so that the layers share as many replays as they can. */
function intoTurns(round: readonly LayerJob[]): Map<LayerJob, Phase>[] {
  const most = Math.max(...round.map(({ phases }) => phases.length));
  return Array.from({ length: most }, (_, turn) => {
    const due = round.filter(({ phases }) => most - turn <= phases.length);
    return new Map(due.map((job) => [job, job.phases[job.phases.length - most + turn]]));
  });
}

class LayerQuantizer {
  private readonly finished = new Map<string, QuantizedLayer>();
  private readonly network: Network;
  private inputs: DenoiserInput[] = [];
  private costs?: LayerCosts;
  private samples = 0;
  private workDone = 0;
  private workInAll = 1;

  constructor(private readonly context: QuantizationContext) {
    this.network = context.network;
  }

  async run(plans: readonly LayerPlan[]): Promise<Map<string, QuantizedLayer>> {
    const { recipe, store, settings } = this.context;
    const pending = plans.filter((plan) => !this.restore(plan));
    this.costs = pending.some(calibrates) ? await this.context.costs() : undefined;
    const { macs = 0, rowsPerSeed = 0 } = this.costs ?? {};
    const requests = this.costs ? trajectoryRequests(recipe, macs) : [];
    const samplesOf = ({ seeds, steps }: TrajectoryRequest): number => rowsPerSeed * seeds.length * steps;
    this.samples = sumOf(requests, samplesOf);
    const rounds = intoRounds(
      pending.map((plan) => this.jobOf(plan)),
      settings.statisticsBytes ?? DEFAULT_STATISTICS_BYTES,
    );
    const unsampled = requests.filter(({ first }) => !store.read(`trajectories-${first}`));
    const turnCost = (turn: Map<LayerJob, Phase>): number =>
      this.observingCost(turn) + sumOf([...turn.values()], ({ cost }) => cost.applying);
    this.workInAll = macs * sumOf(unsampled, samplesOf) + sumOf(rounds.flatMap(intoTurns), turnCost);

    for (const request of requests) this.inputs = this.inputs.concat(await this.sample(request, macs));
    for (const round of rounds) await this.runRound(round);
    await this.context.report({ stage: 'rounding', fraction: 1 });
    return new Map(plans.map(({ layer: { name } }) => [name, this.finished.get(name) as QuantizedLayer]));
  }

  private async sample(request: TrajectoryRequest, macs: number): Promise<DenoiserInput[]> {
    const { store, settings } = this.context;
    const name = `trajectories-${request.first}`;
    const stored = store.read(name);
    if (stored) return restoreInputs(stored.tensors);
    const inputs: DenoiserInput[] = [];
    for await (const input of settings.trajectories(request)) {
      inputs.push(input);
      await this.advance('sampling', macs * input.sample.length(0));
    }
    const tensors = storeInputs(inputs);
    store.write(name, { tensors, notes: {} });
    return restoreInputs(tensors);
  }

  private pieceOf({ layer }: LayerPlan): string {
    return `layer-${this.network.layers.indexOf(layer)}`;
  }

  private restore(plan: LayerPlan): boolean {
    const piece = this.context.store.read<LayerSettings>(this.pieceOf(plan));
    if (piece) this.finished.set(plan.layer.name, { settings: piece.notes, tensors: piece.tensors });
    return piece !== undefined;
  }

  private jobOf(plan: LayerPlan): LayerJob {
    const { samples = 0, rows = 0 } = this.costs?.of(plan.layer) ?? {};
    const definition = plan.difference ?? plan.layer.definition;
    const subject = { definition, samples: this.samples * samples, rows: this.samples * rows };
    return { plan, subject, phases: intoPhases(plan.passes, subject) };
  }

  private observingCost(turn: Map<LayerJob, Phase>): number {
    const reaches = [...turn].map(
      ([{ plan }, phase]) => (calibrates(phase) && this.costs?.of(plan.layer).macsSoFar) || 0,
    );
    return this.samples * Math.max(...reaches) + sumOf([...turn.values()], ({ cost }) => cost.observing);
  }

  private async runRound(round: readonly LayerJob[]): Promise<void> {
    const states = new Map(round.map((job) => [job, initialState(job.subject.definition, job.plan.precision)]));
    for (const turn of intoTurns(round)) {
      const begun = new Map<LayerJob, LayerPass[]>();
      const observers = new Map<Layer, Observer>();
      for (const [job, phase] of turn) {
        begun.set(
          job,
          phase.passes.map(({ method, options }) => method.begin(job.subject, options)),
        );
        if (!calibrates(phase)) continue;
        observers.set(job.plan.layer, {
          transform: forInputs(job.subject.definition, states.get(job) as LayerState),
          channelMap: states.get(job)?.channelMap,
          observe(observation) {
            for (const pass of begun.get(job) ?? []) pass.observe?.(observation);
          },
        });
      }
      for (const input of this.inputs) {
        if (!this.costs || observers.size === 0) break;
        replay(this.network, input, this.costs, observers);
        await this.advance('observing', this.observingCost(turn) / this.inputs.length);
      }
      for (const [job, { cost }] of turn) {
        const state = (begun.get(job) ?? []).reduce((last, pass) => pass.apply(last), states.get(job) as LayerState);
        begun.delete(job);
        states.delete(job);
        if (state.integers) this.finish(job.plan, storeLayer({ ...state, integers: state.integers }));
        else states.set(job, state);
        dropIdleMemory();
        await this.advance('rounding', cost.applying);
      }
    }
  }

  private finish(plan: LayerPlan, layer: QuantizedLayer): void {
    this.context.store.write(this.pieceOf(plan), { tensors: layer.tensors, notes: layer.settings });
    // Its copy on disk takes no memory until it is packed or saved.
    if (!this.restore(plan)) this.finished.set(plan.layer.name, layer);
  }

  private advance(stage: 'sampling' | 'observing' | 'rounding', work: number): Promise<void> {
    this.workDone += work;
    return this.context.report({ stage, fraction: Math.min(1, this.workDone / this.workInAll) });
  }
}

export function quantizeLayers(
  context: QuantizationContext,
  plans: readonly LayerPlan[],
): Promise<Map<string, QuantizedLayer>> {
  return new LayerQuantizer(context).run(plans);
}
