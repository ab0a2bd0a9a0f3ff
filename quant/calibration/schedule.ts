// The order of a recipe's work on the layers, and what it costs. A round is the layers whose statistics fit the memory
// together, and each of its turns is one replay of the trajectories.
import { sumOf } from '../../tensor/values.js';
import type { LayerInfo, PassCost } from '../method.js';
import type { LayerPlan, PlannedPass } from '../recipes/apply-recipe.js';
import { methodOf } from '../recipes/recipe.js';
import type { Recipe } from '../recipes/schema.js';
import type { LayerCosts } from './layer-costs.js';
import { type TrajectoryRequest, trajectoryRequests } from './replay.js';

/** A guided call's two halves share their sample, so on a model this large the second is not worth its time. */
const HALVED_MACS = 2e11;

/** Passes that can watch the same replay, after those that need none have been applied. */
export interface Phase {
  readonly passes: readonly PlannedPass[];
  readonly cost: PassCost;
}

export interface LayerJob {
  readonly plan: LayerPlan;
  readonly subject: LayerInfo;
  readonly phases: readonly Phase[];
}

export function calibrates({ passes }: Pick<Phase, 'passes'>): boolean {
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

function statisticsOf({ phases }: LayerJob): number {
  return Math.max(...phases.map(({ cost }) => cost.bytes));
}

/** Consecutive layers whose statistics fit the budget together. */
function intoRounds(jobs: readonly LayerJob[], budget: number): LayerJob[][] {
  const rounds: LayerJob[][] = [];
  for (const job of jobs) {
    const round = rounds.at(-1);
    if (round && sumOf([...round, job], statisticsOf) <= budget) round.push(job);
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

export interface Turn {
  readonly phases: ReadonlyMap<LayerJob, Phase>;
  /** The multiply-adds of its replay. */
  readonly observing: number;
}

export interface Schedule {
  readonly requests: readonly TrajectoryRequest[];
  readonly rounds: readonly (readonly Turn[])[];
  /** Whether replays take only one half of each guided call. */
  readonly takesHalves: boolean;
  /** The samples that a replay of all the trajectories shows a layer. */
  readonly samples: number;
  /** The most that one round's statistics take. */
  readonly statisticsBytes: number;
  /** The samples that go through the network while the trajectories of `requests` are drawn. */
  samplesIn(requests: readonly TrajectoryRequest[]): number;
  /** The multiply-adds of sampling the trajectories of `requests`, and then of all the rounds. */
  work(requests: readonly TrajectoryRequest[]): number;
}

/** A grid that is fitted ahead of its data must have met every part of the schedule. */
function needsAllSteps({ passes }: Recipe): boolean {
  return passes.some((pass) => methodOf(pass).kind === 'activations');
}

/** `costs` are needed if any pass calibrates. */
export function scheduleLayers(
  plans: readonly LayerPlan[],
  recipe: Recipe,
  costs: LayerCosts | undefined,
  statisticsBudget: number,
): Schedule {
  const { macs = 0, rowsPerSeed = 0 } = costs ?? {};
  const requests = costs ? trajectoryRequests(recipe, macs, needsAllSteps(recipe)) : [];
  const samplesIn: Schedule['samplesIn'] = (some) =>
    rowsPerSeed * sumOf(some, ({ seeds, steps }) => seeds.length * steps);
  const takesHalves = rowsPerSeed === 2 && macs >= HALVED_MACS;
  const samples = samplesIn(requests) / (takesHalves ? 2 : 1);
  const jobs = plans.map((plan): LayerJob => {
    const own = costs?.of(plan.layer) ?? { samples: 0, rows: 0 };
    const definition = plan.difference ?? plan.layer.definition;
    const subject = { definition, samples: samples * own.samples, rows: samples * own.rows };
    return { plan, subject, phases: intoPhases(plan.passes, subject) };
  });
  const groups = intoRounds(jobs, statisticsBudget);
  const reach = ({ plan }: LayerJob): number => costs?.of(plan.layer).macsSoFar ?? 0;
  const rounds = groups.map((round, index) => {
    // A replay starts about where the round before it ended.
    const start = index === 0 ? 0 : Math.min(...round.map(reach), Math.max(...groups[index - 1].map(reach)));
    return intoTurns(round).map((phases): Turn => {
      const end = Math.max(start, ...[...phases].map(([job, phase]) => (calibrates(phase) ? reach(job) : 0)));
      return { phases, observing: samples * (end - start) + sumOf([...phases.values()], ({ cost }) => cost.observing) };
    });
  });
  const workOf = ({ phases, observing }: Turn): number =>
    observing + sumOf([...phases.values()], ({ cost }) => cost.applying);
  return {
    requests,
    rounds,
    takesHalves,
    samples,
    statisticsBytes: Math.max(0, ...groups.map((round) => sumOf(round, statisticsOf))),
    samplesIn,
    work: (unsampled) => macs * samplesIn(unsampled) + sumOf(rounds.flat(), workOf),
  };
}
