// Gates that let a sample reuse a module's output from the step before, rather than compute it.

import { join } from 'node:path';
import { z } from 'zod';
import { UserError } from '../../../errors.js';
import { readSafetensors, writeSafetensors } from '../../../formats/weights/safetensors.js';
import { type StoredTensor, storedFloats } from '../../../formats/weights/stored-tensor.js';
import type { BranchForward, SkippableModule } from '../../../models/blocks/skippable.js';
import { currentCall, timestepsFor } from '../../../models/call.js';
import type { Fusion } from '../../../models/layer.js';
import type { Network } from '../../../models/network.js';
import { normedSums } from '../../../tensor/channel-statistics.js';
import { binary, copyInto } from '../../../tensor/elementwise.js';
import { concat, reshape } from '../../../tensor/layout.js';
import { detach, scope } from '../../../tensor/memory.js';
import { floatProduct, packFloats } from '../../../tensor/product.js';
import { applyPrologue, type Prologue } from '../../../tensor/prologue.js';
import { reduce } from '../../../tensor/reduction.js';
import { POINTWISE } from '../../../tensor/spatial/window.js';
import { sameShape, Tensor } from '../../../tensor/tensor.js';
import { ANY, StoredParts } from '../stored-parts.js';

const GATES = 'gates.safetensors';

export const gatesSchema = z.strictObject({ timesteps: z.array(z.number()).min(1), ratio: z.number().min(0).max(1) });

export interface Gates {
  /** The schedule that they were trained for, in the order of sampling. */
  readonly timesteps: readonly number[];
  /** The share of module calls that they skipped, on other seeds than they were trained on. */
  readonly ratio: number;
  /** By module: [steps, width]. A row of zeros never skips. */
  readonly weights: ReadonlyMap<string, Tensor>;
}

/** [batch, width]: a module's input, summed over its tokens. */
export function tokenSums(input: Tensor): Tensor {
  const [batch, width] = [input.length(0), input.length(-1)];
  return reshape(reduce('sum', reshape(input, [batch, -1, width]), [1]), [batch, width]);
}

/** The same after a prologue. All that follows a layer norm is linear, so it is applied once, to the tokens' mean. */
export function sumsAfter(x: Tensor, { norm, ...rest }: Prologue): Tensor {
  if (!norm || norm.groups || norm.gain || norm.bias || rest.activation)
    return tokenSums(applyPrologue(x, { norm, ...rest }));
  const tokens = x.size / x.length(0) / x.length(-1);
  return binary('mul', applyPrologue(binary('div', normedSums(x, norm.epsilon), tokens), rest), tokens);
}

/** [batch, 1]. A sample skips where this is above 0. */
export function gateLogits(sums: Tensor, weights: Tensor): Tensor {
  return reduce('sum', binary('mul', sums, weights), [1]);
}

/** Consecutive samples, which are copied together: a call for each would cost a small model more than it skips. */
function runsOf(samples: readonly number[]): { first: number; place: number; count: number }[] {
  const places = [...samples.keys()].filter((place) => samples[place - 1] !== samples[place] - 1);
  return places.map((place, run) => ({
    first: samples[place],
    place,
    count: (places[run + 1] ?? samples.length) - place,
  }));
}

/** Computes the module for some of the samples only, into their places in `outputs`. */
function refresh(
  branch: SkippableModule,
  x: Tensor,
  before: Prologue,
  samples: readonly number[],
  outputs: Tensor,
): void {
  const runs = runsOf(samples);
  const gather = (rows: Tensor): Tensor =>
    rows.length(0) === 1
      ? rows
      : concat(
          runs.map(({ first, count }) => rows.narrow(0, first, count)),
          0,
        );
  const { scale, shift } = before;
  const fresh = branch.compute(gather(x), {
    before: { ...before, scale: scale && gather(scale), shift: shift && gather(shift) },
  });
  for (const { first, place, count } of runs) copyInto(outputs.narrow(0, first, count), fresh.narrow(0, place, count));
}

/** The module's output for a batch, in the memory that it was computed into. */
interface Cache {
  readonly outputs: Tensor;
  free(): void;
}

/** The gate and the residual in one pass over memory, as the epilogue of a product of zeros. */
function finished(outputs: Tensor, after: Fusion['after']): Tensor {
  const zeros = packFloats(Tensor.zeros([outputs.length(-1), 1]));
  return floatProduct(Tensor.zeros(outputs.shape.with(-1, 1)), zeros, POINTWISE, { ...after, partial: outputs });
}

function gated(branch: SkippableModule, timesteps: readonly number[], weights: Tensor): BranchForward {
  const maySkip = timesteps.map((_, step) =>
    weights
      .narrow(0, step, 1)
      .data.subarray(0, branch.width)
      .some((weight) => weight !== 0),
  );
  const caches = new WeakMap<object, Cache>();
  return (x, fusion) => {
    const [{ history }, [timestep]] = [currentCall(), timestepsFor(1)];
    if (!history) return branch.compute(x, fusion);
    const step = timesteps.indexOf(timestep);
    if (step < 0) throw new UserError(`The lazy gates were not trained for timestep ${timestep}`);
    if (!maySkip[step] && !maySkip[step + 1]) return branch.compute(x, fusion);
    const { before = {}, after = {} } = fusion;
    let cached = caches.get(history);
    const sums = cached && maySkip[step] && scope(() => sumsAfter(x, before));
    const logits = sums && gateLogits(sums, weights.narrow(0, step, 1)).data;
    const samples = [...Array(x.length(0)).keys()].filter((sample) => !logits || !(logits[sample] > 0));
    if (!cached || samples.length === x.length(0)) {
      cached?.free();
      const outputs = scope(() => branch.compute(x, { before }));
      cached = { outputs, free: detach(outputs) };
    } else if (samples.length > 0) refresh(branch, x, before, samples, cached.outputs);
    const result = finished(cached.outputs, after);
    caches.set(history, cached);
    if (!maySkip[step + 1]) {
      cached.free();
      caches.delete(history);
    }
    return result;
  };
}

export function applyGates({ branches = [] }: Pick<Network, 'branches'>, { timesteps, weights }: Gates): void {
  for (const [name, rows] of weights) {
    const branch = branches.find((candidate) => candidate.name === name);
    if (!branch || !sameShape(rows.shape, [timesteps.length, branch.width])) {
      throw new UserError(`the quantized model is damaged: its gate for ${name} does not fit the network`);
    }
    branch.forward = gated(branch, timesteps, rows);
  }
}

/** Writes the weights, and gives the rest for the manifest. */
export function saveGates(folder: string, { timesteps, ratio, weights }: Gates): Omit<Gates, 'weights'> {
  const stored = [...weights].map(([name, { data, shape }]) => [name, storedFloats(data, shape)] as const);
  writeSafetensors(join(folder, GATES), new Map(stored));
  return { timesteps, ratio };
}

export function readGates(folder: string, { timesteps, ratio }: Omit<Gates, 'weights'>): Gates {
  const { tensors } = readSafetensors(join(folder, GATES));
  const parts = new StoredParts(GATES, tensors);
  const read = (name: string, { shape }: StoredTensor): Tensor =>
    Tensor.of(parts.floats(name, 'F32', [timesteps.length, ANY]), shape);
  return { timesteps, ratio, weights: new Map([...tensors].map(([name, tensor]) => [name, read(name, tensor)])) };
}
