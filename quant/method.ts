import type { z } from 'zod';
import type { LayerDefinition } from '../models/layer.js';
import type { Prologue } from '../tensor/prologue.js';
import type { Tensor } from '../tensor/tensor.js';
import type { LayerState } from './layer/layer-state.js';
import type { LayerParts } from './layer/quantized-layer.js';
import type { TrainableWeights, WeightRates } from './training/trainable/form.js';

/** One call of a float layer during calibration. Its tensors are channels last, and valid only during the call. */
export interface Observation {
  readonly prologue: Prologue;
  /** One for each of the input's samples. */
  readonly timesteps: readonly number[];
  /** The input after its prologue. */
  plain(): Tensor;
  /** What the layer will round: that input after the transform of the earlier passes. */
  transformed(options?: { padded: boolean }): Tensor;
}

/** One pass's work on one layer. */
export interface LayerPass {
  observe?(observation: Observation): void;
  apply(state: LayerState): LayerState;
  /** Frees what it has observed at once, which the garbage collector would do too late. */
  release?(): void;
}

/** What a pass will take for one layer, in bytes held while observing and in multiply-adds. */
export interface PassCost {
  readonly bytes: number;
  readonly observing: number;
  readonly applying: number;
}

export interface LayerInfo {
  readonly definition: LayerDefinition;
  /** How many samples, and how many output rows (tokens or pixels), the layer sees in all of the calibration data. */
  readonly samples: number;
  readonly rows: number;
}

/** What a pass fills in. A layer's passes come in this order, and exactly one rounds its weights. */
export const PASS_KINDS = ['transform', 'activations', 'weights', 'network'] as const;

/** A method that works on one layer at a time. */
export interface LayerMethod<Options = unknown> {
  readonly kind: Exclude<(typeof PASS_KINDS)[number], 'network'>;
  readonly options: z.ZodType<Options>;
  /** Whether it observes the float model's activations. */
  readonly calibrates: boolean;
  /** Of a method that stores weights in a format of its own: the widths that it has. */
  readonly formatBits?: readonly number[];
  /** Makes every layer of its recipe hold only its difference from a base. */
  readonly onDifferences?: boolean;
  /** False for a layer that its idea does not fit, which it then leaves alone. */
  appliesTo?(definition: LayerDefinition, options: Options): boolean;
  /** Says why it cannot work on a layer, or ahead of that layer's `later` passes, before any work starts. */
  whyUnsupported?(definition: LayerDefinition, later: readonly LayerMethod[], options: Options): string | undefined;
  cost(subject: LayerInfo, options: Options): PassCost;
  begin(subject: LayerInfo, options: Options): LayerPass;
  /** Of a method with a format of its own: how training goes on with the weights that it has rounded. */
  form?(definition: LayerDefinition, parts: LayerParts, rates: WeightRates, options: Options): TrainableWeights;
}

/** The pass that rounds a layer's weights. */
export interface RoundingPass {
  readonly name: string;
  readonly method: LayerMethod;
  readonly options: unknown;
}
