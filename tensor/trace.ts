// Lets a listener follow the operators of a forward pass. An operator that is built from others is reported once.
import type { AttentionSettings } from './attention.js';
import type { Activation, BinaryOp, ScalarFunction, UnaryOp } from './elementwise.js';
import type { Sinusoids } from './embedding.js';
import type { Terms } from './gather.js';
import type { Epilogue } from './product.js';
import type { Prologue } from './prologue.js';
import type { Grids } from './quantized/rounding.js';
import type { Taps } from './spatial/resample.js';
import type { Padding, Window } from './spatial/window.js';
import type { Shape, Tensor } from './tensor.js';

export type Operation =
  | { op: 'reshape'; x: Tensor }
  | { op: 'expand'; x: Tensor }
  | { op: 'permute'; x: Tensor; order: Shape }
  | { op: 'narrow'; x: Tensor; axis: number; start: number }
  | { op: 'concat'; parts: readonly Tensor[]; axis: number }
  | { op: 'activate'; x: Tensor; activation: Activation }
  | { op: 'unary'; x: Tensor; kind: UnaryOp }
  | { op: 'binary'; a: Tensor; b: Tensor; kind: BinaryOp }
  | { op: 'attention'; q: Tensor; k: Tensor; v: Tensor; settings: AttentionSettings }
  | { op: 'sinusoids'; x: Tensor; waves: Sinusoids }
  | { op: 'lookup'; table: Tensor; ids: Tensor }
  | { op: 'gather'; x: Tensor; terms: Terms }
  | { op: 'stage'; x: Tensor; prologue: Prologue; padding: Padding }
  | { op: 'map'; inputs: readonly Tensor[]; map: ScalarFunction }
  | { op: 'reduce'; x: Tensor; kind: 'sum' | 'max'; axes: Shape }
  | { op: 'softmax'; x: Tensor }
  | { op: 'resample'; x: Tensor; axis: number; positions: readonly Taps[] }
  | { op: 'pad'; x: Tensor; before: Shape; after: Shape; fill: number; spacing: Shape }
  | { op: 'convolve'; x: Tensor; weight: Tensor; window: Window; after: Epilogue }
  | { op: 'gate'; x: Tensor; gate: Tensor; residual?: Tensor }
  | { op: 'matmul'; a: Tensor; b: Tensor }
  | { op: 'round'; x: Tensor; grids: Grids }
  | { op: 'layer'; x: Tensor; name: string; before?: Prologue; after?: Epilogue };

export type OperationOf<Op> = Extract<Operation, { op: Op }>;

/** Called as each operator returns. Tensors are told apart by identity, and their memory may be reused afterwards. */
export type Listener = (operation: Operation, result: Tensor) => void;

/** An operator checks this first, and calls itself through `record` if it is set. */
export let listener: Listener | undefined;

export function listening<Result>(next: Listener | undefined, body: () => Result): Result {
  const previous = listener;
  listener = next;
  try {
    return body();
  } finally {
    listener = previous;
  }
}

export function record<Result extends Tensor | undefined>(operation: Operation, compute: () => Result): Result {
  const current = listener;
  return listening(undefined, () => {
    const result = compute();
    if (result) current?.(operation, result);
    return result;
  });
}
