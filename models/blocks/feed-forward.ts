import { type Activation, copyInto, gated, gatedInto } from '../../tensor/elementwise.js';
import { concat } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import { listener } from '../../tensor/trace.js';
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
function swiglu(both: Tensor): Tensor {
  const [gate, value] = both.chunk(2);
  return gated('silu', gate, value);
}

/** The channels of `first`, then the SwiGLU of `both`, which is written straight into its place. */
export function besideSwiglu(first: Tensor, both: Tensor): Tensor {
  if (listener) return concat([first, swiglu(both)], -1);
  const [[gate, value], width] = [both.chunk(2), first.length(-1)];
  const out = Tensor.empty(first.shape.with(-1, width + gate.length(-1)));
  copyInto(out.narrow(-1, 0, width), first);
  gatedInto(out.narrow(-1, width, gate.length(-1)), 'silu', gate, value);
  return out;
}

export function swigluFeedForward(expand: Layer, contract: Layer): BranchForward {
  return (x, { before, after }) =>
    contract.forward(
      scope(() => swiglu(expand.forward(x, { before }))),
      { after },
    );
}
