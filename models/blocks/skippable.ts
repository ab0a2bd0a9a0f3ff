import type { Tensor } from '../../tensor/tensor.js';
import type { Fusion } from '../layer.js';

export type BranchForward = (x: Tensor, fusion: Fusion) => Tensor;

/** The attention or feed-forward module of a transformer block, between its modulation and its gated residual sum. */
export class SkippableModule {
  /** Replacing it is how a module comes to be skipped. */
  forward: BranchForward;

  constructor(
    readonly name: string,
    readonly width: number,
    readonly compute: BranchForward,
  ) {
    this.forward = compute;
  }
}
