// A network as a chain of blocks, for the methods that train or judge one at a time.

import { intercepting, type Layer, type LayerKernel, withKernels } from '../../models/layer.js';
import type { DenoiserInput, Network } from '../../models/network.js';
import { copy } from '../../tensor/elementwise.js';
import { withoutGradient } from '../../tensor/gradients/tape.js';
import { concat, lasting, reshape } from '../../tensor/layout.js';
import { outsideScopes, scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import { geometricMean, meanSquaredError } from './losses.js';

/** A block ends at each layer that adds to a residual stream, which holds for any network, an ONNX graph too. */
export function atBlockEnds(network: Network, input: DenoiserInput, visit: (output: Tensor) => Tensor): Tensor {
  return intercepting(
    network.layers,
    (_, kernel, x, fusion) => {
      const output = kernel.forward(x, fusion);
      return fusion.after?.residual ? visit(output) : output;
    },
    () => network.forward(input),
  );
}

/** The float network's output after each block, and last its own. */
export function blockOutputs(network: Network, input: DenoiserInput): Tensor[] {
  const outputs: Tensor[] = [];
  const keep = (output: Tensor): Tensor => {
    outputs.push(lasting(output));
    return output;
  };
  withoutGradient(() => scope(() => void keep(atBlockEnds(network, input, keep))));
  return outputs;
}

/**
 * Block-wise reconstruction, of all blocks in one pass: each block's output is compared with its target and then
 * replaced by the float one, so that no gradient crosses from block to block. Gives the geometric mean of the blocks'
 * errors, so that each counts relative to its own size.
 */
export function blockwiseError(
  network: Network,
  student: ReadonlyMap<Layer, LayerKernel>,
  input: DenoiserInput,
  { floats, targets }: { floats: readonly Tensor[]; targets: readonly Tensor[] },
): Tensor {
  const errors: Tensor[] = [];
  const compare = (output: Tensor): Tensor => {
    const error = meanSquaredError(output, targets[errors.length]);
    // The network's own scopes end before the errors are put together.
    return floats[errors.push(outsideScopes(() => copy(reshape(error, [1])))) - 1];
  };
  withKernels(student, () => compare(atBlockEnds(network, input, compare)));
  // A block that is all in float has no error, and would shrink the mean and its gradient to nothing.
  const erring = errors.filter(({ data }) => data[0] !== 0);
  return geometricMean(concat(erring.length > 0 ? erring : errors, 0));
}
