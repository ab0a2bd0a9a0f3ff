import { UserError } from '../errors.js';
import { toArray } from '../tensor/layout.js';
import { scope } from '../tensor/memory.js';
import { applyPrologue } from '../tensor/prologue.js';
import type { Tensor } from '../tensor/tensor.js';
import { allFinite } from '../tensor/values.js';
import { intercepting, type Layer } from './layer.js';

/** A network's output held a NaN or an infinity. `place` says where one first appeared. */
export class NonFiniteError extends Error {
  constructor(readonly place: string) {
    super(`a NaN or an infinity appeared ${place}`);
  }
}

function locateFault(layers: readonly Layer[], forward: () => Tensor): never {
  intercepting(
    layers,
    (layer, kernel, x, fusion) => {
      if (!allFinite(toArray(applyPrologue(x, fusion.before))))
        throw new NonFiniteError(`in the input of layer ${layer.name}`);
      const y = kernel.forward(x, fusion);
      if (!allFinite(toArray(y))) throw new NonFiniteError(`in layer ${layer.name}`);
      return y;
    },
    () => scope(forward),
  );
  throw new NonFiniteError('after the last layer');
}

/**
 * Runs a forward pass and copies out its result. The kernels carry any NaN or infinity through to it, so one check at
 * the end is enough, and only a failed pass is repeated layer by layer to find the cause.
 */
export function evaluate(layers: readonly Layer[], forward: () => Tensor): Float32Array {
  const values = scope(() => toArray(forward()));
  return allFinite(values) ? values : locateFault(layers, forward);
}

/** Likewise, but a NaN becomes the user's error, which names `activity` and the layer. */
export function evaluateIn(activity: string, layers: readonly Layer[], forward: () => Tensor): Float32Array {
  try {
    return evaluate(layers, forward);
  } catch (error) {
    if (!(error instanceof NonFiniteError)) throw error;
    throw new UserError(`${activity} failed: ${error.message}; the weights may be damaged, or a setting too extreme`, {
      code: 'NOT_FINITE',
    });
  }
}
