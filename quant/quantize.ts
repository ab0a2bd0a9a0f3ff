import { setImmediate } from 'node:timers/promises';
import { UserError } from '../errors.js';
import type { DenoiserInput, Network } from '../models/network.js';
import { dropIdleMemory } from '../tensor/memory.js';
import { allFinite } from '../tensor/values.js';
import { replay, restoreInputs, storeInputs, type TrajectorySource, trajectoryRequests } from './calibration.js';
import { type Census, takeCensus } from './census.js';
import type { Draft, LayerPass, Observation, PassCost, PassSubject } from './method.js';
import { type LayerPlan, planRecipe } from './plan.js';
import { ProgressStore } from './progress-store.js';
import { gridOf, IntegerKernel, type QuantizedLayer, storeLayer } from './quantized-layer.js';
import type { Recipe } from './recipe.js';

const DEFAULT_STATISTICS_BYTES = 1.6e9;

export interface Quantization {
  /** A record of how the layers were made. Running them does not depend on it. */
  readonly recipe: { readonly name: string };
  readonly layers: ReadonlyMap<string, QuantizedLayer>;
}

export interface QuantizeProgress {
  readonly stage: 'sampling' | 'observing' | 'rounding';
  /** The share done of the work that this run has to do, by an estimate of its cost. */
  readonly fraction: number;
}

export interface QuantizeSettings {
  readonly trajectories: TrajectorySource;
  /** Where finished pieces are kept, and found again after a kill. */
  readonly progressFolder?: string;
  /** How much memory the statistics of the layers observed together may take. It does not change the result. */
  readonly statisticsBytes?: number;
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: QuantizeProgress) => void;
}

interface LayerJob extends LayerPlan {
  readonly subject: PassSubject;
  readonly cost: PassCost;
}

function calibrates({ passes }: LayerPlan): boolean {
  return passes.some(({ method }) => method.calibrates);
}

function sum<Item>(items: readonly Item[], value: (item: Item) => number): number {
  return items.reduce((total, item) => total + value(item), 0);
}

/** Consecutive layers whose statistics fit the budget together. */
function intoRounds(jobs: readonly LayerJob[], budget: number): LayerJob[][] {
  const rounds: LayerJob[][] = [];
  for (const job of jobs) {
    const round = rounds.at(-1);
    if (round && sum([...round, job], ({ cost }) => cost.bytes) <= budget) round.push(job);
    else rounds.push([job]);
  }
  return rounds;
}

function finishLayer({ layer: { definition }, precision }: LayerPlan, passes: readonly LayerPass[]): QuantizedLayer {
  const draft: Draft = { definition, precision, grid: gridOf(definition, precision), weight: definition.readWeight() };
  if (!allFinite(draft.weight)) throw new UserError(`the weights of ${definition.name} hold a NaN or an infinity`);
  for (const pass of passes) pass.apply(draft);
  if (!draft.integers) throw new Error(`no pass rounded ${definition.name}`);
  return storeLayer(precision, draft.integers);
}

/** One run of a recipe: sample the float model, then observe and round its layers, as many at a time as memory allows. */
class Quantizer {
  private readonly store: ProgressStore;
  private readonly finished = new Map<string, QuantizedLayer>();
  private inputs: DenoiserInput[] = [];
  private census?: Census;
  private workDone = 0;
  private workInAll = 1;

  constructor(
    private readonly network: Network,
    private readonly recipe: Recipe,
    private readonly settings: QuantizeSettings,
  ) {
    this.store = new ProgressStore(settings.progressFolder);
  }

  async run(): Promise<Quantization> {
    const plans = planRecipe(this.recipe, this.network.layers);
    const pending = plans.filter((plan) => !this.restore(plan));
    const { calibration } = this.recipe;
    // The first input of a trajectory shows what one step costs, and how many rows guidance adds.
    let rowsPerSeed = 0;
    if (pending.some(calibrates)) {
      for await (const input of this.settings.trajectories({
        first: 0,
        total: 1,
        seeds: [calibration.seed],
        steps: 1,
      })) {
        this.census = takeCensus(this.network, input);
        rowsPerSeed = input.sample.length(0);
        break;
      }
    }
    const requests = this.census ? trajectoryRequests(calibration, this.census.macs) : [];
    const samples = rowsPerSeed * sum(requests, ({ seeds, steps }) => seeds.length * steps);
    const jobs = pending.map((plan) => this.jobOf(plan, samples));
    const rounds = intoRounds(jobs, this.settings.statisticsBytes ?? DEFAULT_STATISTICS_BYTES);
    const stored = requests.map(({ first }) => this.store.read(`trajectories-${first}`));
    const macs = this.census?.macs ?? 0;
    this.workInAll =
      (samples * macs * stored.filter((tensors) => !tensors).length) / Math.max(1, requests.length) +
      sum(rounds, (round) => this.observingCost(round, samples) + sum(round, ({ cost }) => cost.applying));

    for (const [index, request] of requests.entries()) {
      let tensors = stored[index];
      if (!tensors) {
        const inputs: DenoiserInput[] = [];
        for await (const input of this.settings.trajectories(request)) {
          inputs.push(input);
          await this.advance('sampling', macs * input.sample.length(0));
        }
        tensors = storeInputs(inputs);
        this.store.write(`trajectories-${request.first}`, tensors);
      }
      this.inputs = this.inputs.concat(restoreInputs(tensors));
    }
    for (const round of rounds) await this.runRound(round, samples);
    this.settings.onProgress?.({ stage: 'rounding', fraction: 1 });
    const layers = plans.map(({ layer }) => [layer.name, this.finished.get(layer.name) as QuantizedLayer] as const);
    return { recipe: this.recipe, layers: new Map(layers) };
  }

  private pieceOf({ layer }: LayerPlan): string {
    return `layer-${this.network.layers.indexOf(layer)}`;
  }

  private restore(plan: LayerPlan): boolean {
    const tensors = this.store.read(this.pieceOf(plan));
    if (tensors) this.finished.set(plan.layer.name, { precision: plan.precision, tensors });
    return tensors !== undefined;
  }

  private jobOf(plan: LayerPlan, samples: number): LayerJob {
    const subject = { definition: plan.layer.definition, rows: samples * (this.census?.of(plan.layer).rows ?? 0) };
    const costs = plan.passes.map(({ method, options }) => method.cost(subject, options));
    const total = (key: keyof PassCost): number => sum(costs, (cost) => cost[key]);
    const cost = { bytes: total('bytes'), observing: total('observing'), applying: total('applying') };
    return { ...plan, subject, cost };
  }

  private observingCost(round: readonly LayerJob[], samples: number): number {
    const reach = Math.max(0, ...round.filter(calibrates).map(({ layer }) => this.census?.of(layer).macsSoFar ?? 0));
    return samples * reach + sum(round, ({ cost }) => cost.observing);
  }

  private async runRound(round: readonly LayerJob[], samples: number): Promise<void> {
    const passes = new Map(
      round.map((job) => [job, job.passes.map(({ method, options }) => method.begin(job.subject, options))]),
    );
    const observe = (job: LayerJob) => (observation: Observation) => {
      for (const pass of passes.get(job) ?? []) pass.observe?.(observation);
    };
    const observers = new Map(round.filter(calibrates).map((job) => [job.layer, observe(job)]));
    for (const input of this.inputs) {
      if (!this.census || observers.size === 0) break;
      replay(this.network, input, this.census, observers);
      await this.advance('observing', this.observingCost(round, samples) / this.inputs.length);
    }
    for (const job of round) {
      const layer = finishLayer(job, passes.get(job) ?? []);
      passes.delete(job);
      dropIdleMemory();
      this.finished.set(job.layer.name, layer);
      this.store.write(this.pieceOf(job), layer.tensors);
      await this.advance('rounding', job.cost.applying);
    }
  }

  /** Also gives the event loop a turn, so that an abort can arrive. */
  private async advance(stage: QuantizeProgress['stage'], work: number): Promise<void> {
    this.workDone += work;
    this.settings.onProgress?.({ stage, fraction: Math.min(1, this.workDone / this.workInAll) });
    await setImmediate();
    this.settings.signal?.throwIfAborted();
  }
}

/** Works out the quantized layers of a float network, and leaves the network as it is. */
export function quantizeNetwork(network: Network, recipe: Recipe, settings: QuantizeSettings): Promise<Quantization> {
  return new Quantizer(network, recipe, settings).run();
}

/** Moves the network's layers onto the integer kernels. */
export function applyQuantization(network: Network, { layers }: Quantization): void {
  for (const layer of network.layers) {
    const quantized = layers.get(layer.name);
    if (quantized) layer.kernel = new IntegerKernel(layer.definition, quantized);
  }
}
