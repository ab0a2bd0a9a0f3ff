// An operator that brings its own way back, for work whose operands a tape should not keep.
import type { Tensor } from '../tensor.js';
import { record } from '../trace.js';
import type { Flow } from './flow.js';

declare module '../trace.js' {
  interface Operations {
    custom: CustomOperation;
  }
}

export interface CustomOperation {
  readonly inputs: readonly Tensor[];
  /** Gives a dense tensor with memory of its own. A tape may call it again. */
  compute(inputs: readonly Tensor[]): Tensor;
  backward(inputs: readonly Tensor[], flow: Flow): void;
}

export function custom(operation: CustomOperation): Tensor {
  return record({ op: 'custom', ...operation }, () => operation.compute(operation.inputs));
}
