import { type Activation, gated } from '../../tensor/elementwise.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Layer } from '../layer.js';
import type { Parameters } from '../parameters.js';
import type { BranchForward } from './skippable.js';

/** diffusers' FeedForward without a gate. */
export function geluFeedForward(parameters: Parameters, width: number, activation: Activation): BranchForward {
  const expand = parameters.linear('net.0.proj', width, 4 * width, { role: 'feed-forward' });
  const contract = parameters.linear('net.2', 4 * width, width, { role: 'feed-forward' });
  return (x, { before, after }) => contract.forward(expand.forward(x, { before }), { before: { activation }, after });
}

/** SwiGLU (Shazeer, 2020), of gates and then values side by side. */
export function swiglu(both: Tensor): Tensor {
  const [gate, value] = both.chunk(2);
  return gated('silu', gate, value);
}

export function swigluFeedForward(expand: Layer, contract: Layer): BranchForward {
  return (x, { before, after }) =>
    contract.forward(
      scope(() => swiglu(expand.forward(x, { before }))),
      { after },
    );
}
