import { UserError } from '../../errors.js';
import { evaluate, NonFiniteError } from '../../models/evaluate.js';
import type { Layer } from '../../models/layer.js';
import type { Tensor } from '../../tensor/tensor.js';

/** Runs a forward pass. A NaN becomes the user's error, which names `activity` and the layer. */
export function evaluateIn(activity: string, layers: readonly Layer[], forward: () => Tensor): Float32Array {
  try {
    return evaluate(layers, forward);
  } catch (error) {
    if (!(error instanceof NonFiniteError)) throw error;
    throw new UserError(`${activity} failed: ${error.message}; the weights may be damaged, or a setting too extreme`);
  }
}
