import { type StoredTensor, storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { timestepsFor } from '../../models/call.js';
import { mapConditioning } from '../../models/conditioning.js';
import { intercepting, type Layer } from '../../models/layer.js';
import type { DenoiserInput, Network } from '../../models/network.js';
import type { Terms } from '../../tensor/gather.js';
import { lasting, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { applyPrologue, type ChannelTransform, type Prologue } from '../../tensor/prologue.js';
import { Tensor } from '../../tensor/tensor.js';
import { mapChannels } from '../layer/channel-map.js';
import type { Observation } from '../method.js';
import { calibrationSteps, type Recipe } from '../recipes/schema.js';
import type { KeptActivations } from './kept-activations.js';
import type { LayerCosts } from './layer-costs.js';

export interface TrajectoryRequest {
  /** Trajectories `first` to `first + seeds.length` of `total`, for spreading them over classes or prompts. */
  readonly first: number;
  readonly total: number;
  readonly seeds: readonly number[];
  /** A model with fewer timesteps may use fewer. */
  readonly steps: number;
}

export interface RecordedCall extends DenoiserInput {
  /** What the float model made of this input, where that is known. */
  readonly output?: Tensor;
}

/** Samples the float model as its users would, and yields each input that the denoiser gets on the way. */
export type TrajectorySource = (request: TrajectoryRequest) => AsyncIterable<RecordedCall>;

export interface Observer {
  /** What the layer's earlier passes do to its input. */
  readonly transform?: ChannelTransform;
  readonly channelMap?: Terms;
  observe(observation: Observation): void;
}

/** Ends a forward pass once every layer of interest has been seen. */
const SEEN_ENOUGH = Symbol('seen enough');

/**
 * By a sample's multiply-adds. Small models get more trajectories, because they cost little, and larger batches, to keep
 * the kernels busy. A large model has so many tokens in each that a few short trajectories, of `calls` steps in all, do.
 */
const EFFORTS = [
  { below: 1e9, trajectories: 64, batch: 32 },
  { below: 5e10, trajectories: 16, batch: 4 },
  { below: 2e11, trajectories: 16, batch: 4, calls: 32 },
  { below: Infinity, trajectories: 4, batch: 1, calls: 8 },
];
const SHORT_STEPS = 4;
const FEWEST_TRAJECTORIES = 2;

export function trajectoryRequests(recipe: Recipe, macs: number, needsAllSteps = false): TrajectoryRequest[] {
  const { trajectories, seed } = recipe.calibration;
  const { batch, calls, trajectories: usual } = EFFORTS.find(({ below }) => macs < below) as (typeof EFFORTS)[number];
  const isShort = calls !== undefined && recipe.calibration.steps === undefined && !needsAllSteps;
  const steps = calibrationSteps(recipe, isShort ? SHORT_STEPS : undefined);
  const total = trajectories ?? (isShort ? Math.max(FEWEST_TRAJECTORIES, Math.ceil(calls / steps)) : usual);
  return Array.from({ length: Math.ceil(total / batch) }, (_, index) => {
    const first = index * batch;
    return {
      first,
      total,
      steps,
      seeds: Array.from({ length: Math.min(batch, total - first) }, (_, at) => seed + first + at),
    };
  });
}

/** Of a guided call, the samples with their condition if `turn` is even, and else those without. */
export function halfOf({ sample, timesteps, conditioning }: DenoiserInput, turn: number): DenoiserInput {
  const rows = sample.length(0) / 2;
  const cut = (x: Tensor): Tensor => (x.length(0) === 2 * rows ? lasting(x.narrow(0, (turn % 2) * rows, rows)) : x);
  return { sample: cut(sample), timesteps: cut(timesteps), conditioning: mapConditioning(conditioning, cut) };
}

export function storeInputs(inputs: readonly DenoiserInput[]): Map<string, StoredTensor> {
  const entries = inputs.flatMap(({ sample, timesteps, conditioning }, index) =>
    Object.entries({ sample, timesteps, ...conditioning }).map(
      ([name, tensor]) => [`${index}.${name}`, storedFloats(toArray(tensor), tensor.shape)] as const,
    ),
  );
  return new Map(entries);
}

export function restoreInputs(tensors: ReadonlyMap<string, StoredTensor>): DenoiserInput[] {
  const inputs: Record<string, Tensor>[] = [];
  for (const [key, stored] of tensors) {
    const [index, field] = key.split('.');
    inputs[Number(index)] = { ...inputs[Number(index)], [field]: Tensor.of(toFloat32(stored), stored.shape) };
  }
  return inputs.map(({ sample, timesteps, ...conditioning }) => ({ sample, timesteps, conditioning }));
}

function show(
  { transform, channelMap, observe }: Observer,
  { definition }: Layer,
  x: Tensor,
  prologue: Prologue,
): void {
  observe({
    prologue,
    timesteps: timestepsFor(x.length(0)),
    plain: () => applyPrologue(x, prologue),
    transformed: (options) =>
      mapChannels(
        applyPrologue(x, { ...prologue, transform }, options?.padded ? definition.window.padding : undefined),
        channelMap,
      ),
  });
}

/** Where a replay may start, and the layers that later ones will observe. */
export interface Resumption {
  readonly kept: KeptActivations;
  readonly later: ReadonlySet<Layer>;
}

/** Runs the network on one input, only as far as needed to show each observer its layer's calls. */
export function replay(
  network: Network,
  input: DenoiserInput,
  costs: LayerCosts,
  observers: ReadonlyMap<Layer, Observer>,
  resumption?: Resumption,
): void {
  const forward = (): void => scope(() => void network.forward(input));
  const layers = [...observers.keys()];
  let callsLeft = layers.reduce((calls, layer) => calls + costs.of(layer).calls, 0);
  try {
    intercepting(
      [...new Set([...layers, ...(resumption?.later ?? [])])],
      (layer, kernel, x, fusion) => {
        const observer = observers.get(layer);
        if (resumption?.later.has(layer)) resumption.kept.needStep();
        if (observer) scope(() => show(observer, layer, x, fusion.before ?? {}));
        if (observer && --callsLeft === 0) throw SEEN_ENOUGH;
        return kernel.forward(x, fusion);
      },
      () => (resumption ? resumption.kept.resume(input, forward) : forward()),
    );
  } catch (error) {
    if (error !== SEEN_ENOUGH) throw error;
  }
}
