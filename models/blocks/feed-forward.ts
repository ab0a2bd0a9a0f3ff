import { gated } from '../../tensor/elementwise.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Layer } from '../layer.js';
import type { BranchForward } from './skippable.js';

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
