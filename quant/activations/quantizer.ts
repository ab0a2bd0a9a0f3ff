import type { StoredTensor } from '../../formats/weights/stored-tensor.js';
import type { LayerDefinition } from '../../models/layer.js';
import { binary } from '../../tensor/elementwise.js';
import { withoutGradient } from '../../tensor/gradients/tape.js';
import type { Epilogue } from '../../tensor/product.js';
import type { Prologue } from '../../tensor/prologue.js';
import type { IntegerMatrix } from '../../tensor/quantized/integer-matrix.js';
import type { Tensor } from '../../tensor/tensor.js';
import { listener } from '../../tensor/trace.js';

export interface ActivationSite {
  readonly definition: LayerDefinition;
  readonly bits: number;
}

/** value = step * (code - zero) */
export interface StaticGrid {
  readonly step: number;
  readonly zero: number;
}

export interface GridTable {
  /** Rising. */
  readonly timesteps: readonly number[];
  /** For each timestep, an index into `grids`. */
  readonly groups: readonly number[];
  readonly grids: readonly StaticGrid[];
  /** Whether a timestep between two entries blends their grids, or takes the nearer's. */
  readonly interpolate: boolean;
}

export type IntegerForward = (x: Tensor, before: Prologue, after: Epilogue) => Tensor;

/** A way to round a layer's input. To add one, write it here and list it in `registry.ts`. */
export interface ActivationQuantizer {
  /** What is saved. The default quantizer has neither. */
  readonly settings?: { readonly kind: string; readonly [option: string]: unknown };
  readonly tensors?: Readonly<Record<string, StoredTensor>>;
  /** Of a static quantizer, for the methods that go on to learn it. */
  readonly table?: GridTable;
  /** Rounds an input that has been through its prologue, in floats. A tape can follow it. */
  simulate(x: Tensor): Tensor;
  /** Packs the weights as this quantizer's products need them. */
  bind(weights: IntegerMatrix): IntegerForward;
}

/** What `round` makes of `x`, with the gradient of `x` itself. */
export function straightThrough(x: Tensor, round: () => Tensor): Tensor {
  if (!listener) return round();
  return binary(
    'add',
    x,
    withoutGradient(() => binary('sub', round(), x)),
  );
}
