import type { z } from 'zod';
import type { LayerDefinition } from '../models/layer.js';
import type { Grid, IntegerMatrix } from '../tensor/integer-matrix.js';
import type { Tensor } from '../tensor/tensor.js';
import type { Precision } from './quantized-layer.js';

/** A layer on its way to being quantized. Each pass fills in or changes some of it. */
export interface Draft {
  readonly definition: LayerDefinition;
  readonly precision: Precision;
  readonly grid: Grid;
  /** [outputs][taps][inputs] */
  weight: Float32Array;
  integers?: IntegerMatrix;
}

/** One call of a layer during calibration. */
export interface Observation {
  /** Channels last, after the layer's prologue and with its padding. Valid only during the call. */
  readonly input: Tensor;
  /** [batch] */
  readonly timesteps: Tensor;
}

/** One pass's work on one layer. */
export interface LayerPass {
  observe?(observation: Observation): void;
  apply(draft: Draft): void;
}

/** What a pass will take for one layer, in bytes held while observing and in multiply-adds. */
export interface PassCost {
  readonly bytes: number;
  readonly observing: number;
  readonly applying: number;
}

export interface PassSubject {
  readonly definition: LayerDefinition;
  /** How many output rows (tokens or pixels) the layer will compute over all of the calibration data. */
  readonly rows: number;
}

/** A quantization method. To add one, write it in `methods/` and list it in `methods/registry.ts`. */
export interface Method<Options = unknown> {
  readonly options: z.ZodType<Options>;
  /** Whether it turns the weights into integers. Every layer needs exactly one pass that does, as its last. */
  readonly rounds: boolean;
  /** Whether it observes the float model's activations. */
  readonly calibrates: boolean;
  cost(subject: PassSubject, options: Options): PassCost;
  begin(subject: PassSubject, options: Options): LayerPass;
}
