// Runs the float network for a measurement: forward on a few of calibration's inputs, then back through trajectories
// that calibration does not see. The passes are few whatever the number of layers.
import { mapConditioning } from '../../models/conditioning.js';
import type { Layer } from '../../models/layer.js';
import type { DenoiserInput } from '../../models/network.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { type Listener, listening } from '../../tensor/trace.js';
import { sumOf } from '../../tensor/values.js';
import { BLOCK_SIZE } from '../calibration/hessian.js';
import type { LayerCosts } from '../calibration/layer-costs.js';
import { type Observer, replay, type TrajectoryRequest } from '../calibration/replay.js';
import { sampledInputs } from '../calibration/sampled-inputs.js';
import { type Schedule, scheduleLayers } from '../calibration/schedule.js';
import type { QuantizationContext } from '../context.js';
import { spreadOver } from '../planning/sensitivity.js';
import type { LayerPlan } from '../recipes/apply-recipe.js';
import type { Recipe } from '../recipes/schema.js';
import { workOf } from './choices.js';
import { EffectSketch, InputSketch } from './layer-sketch.js';
import { addEffects, batchOf, probe } from './probe.js';
import { countsForLittle } from './sampler-step.js';
import { channelEnergies, sampledChannels } from './transforms.js';

/** Unseen trajectories come from the end of a set this large, so that their seeds and prompts are not calibration's. */
const UNSEEN_AMONG = 1021;
const ROWS_PER_COLUMN = 4;
/** Over fewer keys, attention in 8 bits saves no time. */
const FEWEST_KEYS = 128;

export interface LayerMeasurement {
  readonly plan: LayerPlan;
  readonly inputs: InputSketch;
  readonly effects: EffectSketch;
}

export interface Measurement {
  readonly layers: readonly LayerMeasurement[];
  readonly trajectories: number;
  /** The time of one sample's operators between the layers. */
  readonly otherWork: number;
  /** For each trajectory, the final sample's squared error from attention in 8 bits. Absent where it would gain nothing. */
  readonly attentionErrors?: readonly number[];
}

/** By a sample's multiply-adds: the calls of calibration to look at and their rows, and the trajectories to probe. */
const EFFORTS = [
  { below: 1e9, seenCalls: 13, seenRows: 8, trajectories: 6, steps: 7 },
  { below: 5e10, seenCalls: 5, seenRows: 4, trajectories: 2, steps: 5 },
  { below: Infinity, seenCalls: 3, seenRows: 2, trajectories: 1, steps: 3 },
];
type Effort = (typeof EFFORTS)[number];
/** In forward passes. */
const PROBE_WORK = 5;
/** The batches of calibration's trajectories that the seen calls come from. */
const SEEN_REQUESTS = 2;

type OnCall = (call: DenoiserInput) => Promise<void>;

function effortFor({ macs }: LayerCosts): Effort {
  return EFFORTS.find(({ below }) => macs < below) as Effort;
}

/** About the multiply-adds that a measurement takes. */
export function measuringWork(costs: LayerCosts): number {
  const { seenCalls, seenRows, trajectories, steps } = effortFor(costs);
  return costs.macs * (seenCalls * seenRows + (PROBE_WORK + 1) * trajectories * steps * costs.rowsPerSeed);
}

export function unseenRequest({ calibration }: Recipe, count: number, steps: number): TrajectoryRequest {
  const seeds = Array.from(
    { length: count },
    (_, at) => calibration.seed + (calibration.trajectories ?? 0) + UNSEEN_AMONG + at,
  );
  return { first: UNSEEN_AMONG - count, total: UNSEEN_AMONG, seeds, steps };
}

export async function callsOf(
  context: QuantizationContext,
  request: TrajectoryRequest,
  onCall: OnCall = () => context.pause(),
): Promise<DenoiserInput[]> {
  const calls: DenoiserInput[] = [];
  const { trajectories, smallTrajectories = trajectories } = context.settings;
  for await (const call of smallTrajectories(request)) {
    calls.push(call);
    await onCall(call);
  }
  return calls;
}

/** A trial of error feedback gets as many rows for each of its columns as the real pass will, so it overfits as much. */
function trialRows({ layer: { definition }, passes }: LayerPlan, realRows: number): number {
  if (!passes[passes.length - 1].method.calibrates) return 0;
  const taps = tapsOf(definition.window);
  const [columns, realColumns] = [sampledChannels(definition) * taps, Math.min(BLOCK_SIZE, definition.inputs * taps)];
  const inProportion = Math.min(2 * ROWS_PER_COLUMN, realRows / realColumns) * columns;
  return Math.max(inProportion, Math.min(realRows, columns / 2));
}

/** Many timesteps with a few samples each tell more than a few with all. */
function someRows({ sample, timesteps, conditioning }: DenoiserInput, most: number, turn: number): DenoiserInput {
  const [rows, kept] = [sample.length(0), Math.min(sample.length(0), most)];
  const cut = (x: Tensor): Tensor =>
    x.length(0) === rows ? x.narrow(0, (turn % Math.floor(rows / kept)) * kept, kept) : x;
  return { sample: cut(sample), timesteps: cut(timesteps), conditioning: mapConditioning(conditioning, cut) };
}

/** Shows the layers a few of calibration's calls, and tallies the work between them on the way. */
async function sketchInputs(
  context: QuantizationContext,
  plans: readonly LayerPlan[],
  { requests, samples }: Schedule,
  onCall: OnCall,
): Promise<{ sketches: InputSketch[]; otherWork: number }> {
  const [costs, sampled]: [LayerCosts, DenoiserInput[]] = [await context.costs(), []];
  const { seenCalls, seenRows } = effortFor(costs);
  for (const request of requests.slice(0, SEEN_REQUESTS))
    sampled.push(...(await sampledInputs(context, request, onCall)));
  const seen = spreadOver(sampled, seenCalls).map((call, turn) => someRows(call, seenRows, turn));
  const seenSamples = sumOf(seen, ({ sample }) => sample.length(0));
  const sketches = plans.map((plan) => {
    const { rows } = costs.of(plan.layer);
    return new InputSketch(plan.layer.definition, Math.min(1, trialRows(plan, rows * samples) / (rows * seenSamples)));
  });
  const observers = new Map<Layer, Observer>(
    plans.map(({ layer }, at) => [layer, { observe: (observation) => sketches[at].observe(observation) }]),
  );
  let otherWork = 0;
  const tally: Listener = (operation, result) => {
    otherWork += workOf(operation, result) / seenSamples;
  };
  for (const call of seen) {
    listening(tally, () => replay(context.network, call, costs, observers));
    await onCall(call);
  }
  return { sketches, otherWork };
}

export async function measure(context: QuantizationContext, plans: readonly LayerPlan[]): Promise<Measurement> {
  const [{ recipe }, costs] = [context, await context.costs()];
  const schedule = scheduleLayers([], recipe, costs, 0);
  const [{ total, steps: ownSteps }] = schedule.requests;
  const effort = effortFor(costs);
  // Another count of steps visits other timesteps, which is a fairer test unless the model is made for its few.
  const steps = recipe.sampling && ownSteps <= effort.steps + 1 ? ownSteps : Math.min(effort.steps, ownSteps);
  const request = unseenRequest(recipe, Math.min(effort.trajectories, total), steps);
  const allSamples =
    schedule.samplesIn(schedule.requests.slice(0, SEEN_REQUESTS)) +
    effort.seenCalls * effort.seenRows +
    (PROBE_WORK + 1) * schedule.samplesIn([request]);
  let done = 0;
  const advance = (samples: number): Promise<void> => {
    done += samples;
    return context.report({ stage: 'measuring', fraction: Math.min(1, done / allSamples) });
  };
  const onCall: OnCall = ({ sample }) => advance(sample.length(0));
  const { sketches, otherWork } = await sketchInputs(context, plans, schedule, onCall);
  const unseen = await callsOf(context, request, onCall);
  const { sampling } = context.settings;
  if (sampling && unseen.length > 1 && countsForLittle(sampling, unseen[unseen.length - 1])) unseen.pop();
  const batch = batchOf(context, unseen[0]);
  const layers = plans.map((plan, at) => ({
    plan,
    inputs: sketches[at],
    effects: new EffectSketch(plan.layer.definition, plan.precision.activationBits, sketches[at], batch),
  }));
  const attention = { errors: Array<number>(batch.count).fill(0), gains: false };
  await probe(context, unseen, {
    layers: new Map(layers.map(({ plan, effects }) => [plan.layer, (call) => effects.add(call)])),
    attention(keys, error, gradient) {
      if (recipe.attentionBits !== 8) return;
      attention.gains ||= keys >= FEWEST_KEYS;
      const effects = new Float32Array(batch.count * gradient.length(-1));
      addEffects(effects, error(), gradient, batch);
      const errors = channelEnergies(Tensor.of(effects, [batch.count, gradient.length(-1)]).permute([1, 0]));
      attention.errors = attention.errors.map((sum, trajectory) => sum + errors[trajectory]);
    },
    advance: () => advance(PROBE_WORK * batch.rows),
  });
  return {
    layers,
    otherWork,
    trajectories: batch.count,
    attentionErrors: attention.gains ? attention.errors : undefined,
  };
}
