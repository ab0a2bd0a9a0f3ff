// Runs a recipe's passes on the layers: it samples the float model, then observes and rounds as many layers at a time
// as memory allows.
import { type Layer, releaseWeights } from '../../models/layer.js';
import type { DenoiserInput, Network } from '../../models/network.js';
import { dropIdleMemory } from '../../tensor/memory.js';
import type { QuantizationContext } from '../context.js';
import { forInputs } from '../layer/input-transform.js';
import { initialState, type LayerState } from '../layer/layer-state.js';
import { type LayerSettings, type QuantizedLayer, storeLayer } from '../layer/quantized-layer.js';
import type { LayerPass } from '../method.js';
import type { LayerPlan } from '../recipes/apply-recipe.js';
import { KeptActivations } from './kept-activations.js';
import type { LayerCosts } from './layer-costs.js';
import { halfOf, type Observer, type Resumption, replay, type TrajectoryRequest } from './replay.js';
import { sampledInputs } from './sampled-inputs.js';
import { calibrates, type LayerJob, scheduleLayers, type Turn } from './schedule.js';

function observedIn(turns: readonly Turn[]): Set<Layer> {
  return new Set(
    turns.flatMap(({ phases }) => [...phases].flatMap(([job, phase]) => (calibrates(phase) ? job.plan.layer : []))),
  );
}

class LayerQuantizer {
  private readonly finished = new Map<string, QuantizedLayer>();
  private readonly network: Network;
  private inputs: DenoiserInput[] = [];
  private costs?: LayerCosts;
  private workDone = 0;
  private workInAll = 1;

  constructor(private readonly context: QuantizationContext) {
    this.network = context.network;
  }

  async run(plans: readonly LayerPlan[]): Promise<Map<string, QuantizedLayer>> {
    const { recipe, store, limits } = this.context;
    const pending = plans.filter((plan) => !this.restore(plan));
    this.costs = pending.some(calibrates) ? await this.context.costs() : undefined;
    const { requests, rounds, takesHalves, work } = scheduleLayers(pending, recipe, this.costs, limits.statistics);
    this.workInAll = work(requests.filter(({ first }) => !store.read(`trajectories-${first}`)));

    for (const request of requests) {
      const calls = await this.sample(request, this.costs?.macs ?? 0);
      this.inputs = this.inputs.concat(takesHalves ? calls.map((call, at) => halfOf(call, request.first + at)) : calls);
    }
    const kept = rounds.length > 1 ? new KeptActivations(limits.activations) : undefined;
    const turns = rounds.flat();
    for (const round of rounds) {
      // Makes room for this round's own weights.
      if (limits.weights < Infinity) releaseWeights(this.network.layers);
      await this.runRound(round, (turn) => kept && { kept, later: observedIn(turns.slice(turns.indexOf(turn) + 1)) });
    }
    kept?.release();
    await this.context.report({ stage: 'rounding', fraction: 1 });
    return new Map(plans.map(({ layer: { name } }) => [name, this.finished.get(name) as QuantizedLayer]));
  }

  private sample(request: TrajectoryRequest, macs: number): Promise<DenoiserInput[]> {
    return sampledInputs(this.context, request, ({ sample }) => this.advance('sampling', macs * sample.length(0)));
  }

  private pieceOf({ layer }: LayerPlan): string {
    return `layer-${this.network.layers.indexOf(layer)}`;
  }

  private restore(plan: LayerPlan): boolean {
    const piece = this.context.store.read<LayerSettings>(this.pieceOf(plan));
    if (piece) this.finished.set(plan.layer.name, { settings: piece.notes, tensors: piece.tensors });
    return piece !== undefined;
  }

  private async runRound(round: readonly Turn[], resumptionOf: (turn: Turn) => Resumption | undefined): Promise<void> {
    const jobs = round.flatMap(({ phases }) => [...phases.keys()]);
    const states = new Map(jobs.map((job) => [job, initialState(job.subject.definition, job.plan.precision)]));
    for (const turn of round) {
      const begun = new Map<LayerJob, LayerPass[]>();
      const observers = new Map<Layer, Observer>();
      for (const [job, phase] of turn.phases) {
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
      const resumption = resumptionOf(turn);
      for (const input of this.inputs) {
        if (!this.costs || observers.size === 0) break;
        replay(this.network, input, this.costs, observers, resumption);
        await this.advance('observing', turn.observing / this.inputs.length);
      }
      for (const [job, { cost }] of turn.phases) {
        const state = (begun.get(job) ?? []).reduce((last, pass) => pass.apply(last), states.get(job) as LayerState);
        for (const pass of begun.get(job) ?? []) pass.release?.();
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
