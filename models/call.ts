// The denoiser call that is under way, for the kernels that depend on its timestep.
import { lasting } from '../tensor/layout.js';
import { scope } from '../tensor/memory.js';
import type { Tensor } from '../tensor/tensor.js';
import type { AttentionPrecision } from './layer.js';
import type { DenoiserInput } from './network.js';

export interface Call extends Pick<DenoiserInput, 'timesteps' | 'history' | 'settled' | 'weightBits'> {
  /** For a graph, whose operators do not know their network. */
  readonly attention?: AttentionPrecision;
}

let current: Call | undefined;

export function duringCall<Result>(call: Call, body: () => Result): Result {
  const outer = current;
  current = call;
  try {
    return body();
  } finally {
    current = outer;
  }
}

export function currentCall(): Call {
  if (!current) throw new Error('this layer depends on the timestep, so it runs only inside its network');
  return current;
}

/** For work that depends on the conditioning alone. Sampling does it at a batch's first step; calibration and training always. */
export function onceForBatch(key: object, compute: () => Tensor): Tensor {
  const settled = current?.settled;
  if (!settled) return compute();
  const result = settled.get(key) ?? scope(() => lasting(compute()));
  settled.set(key, result);
  return result;
}

export function currentAttention(): AttentionPrecision | undefined {
  return current?.attention;
}

/** A timestep for each of a layer's samples. A graph may fold tokens into its first axis, or share one row among all. */
export function timestepsFor(samples: number): number[] {
  const { data, size, strides } = currentCall().timesteps;
  return Array.from(
    { length: samples },
    (_, sample) => data[Math.floor((sample * size) / samples) * (strides[0] ?? 0)],
  );
}
