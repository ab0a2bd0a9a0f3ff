// A quantized layer, y = W · A(T(x), t) + L · (R · x) + b, as parts to compute with and as data to store.

import { z } from 'zod';
import { byteLength, type StoredTensor, storedBytes, storedFloats } from '../../formats/weights/stored-tensor.js';
import { QUAD } from '../../kernels/binding.js';
import type { LayerDefinition } from '../../models/layer.js';
import { toArray } from '../../tensor/layout.js';
import { type Grid, groupsPerRow, type IntegerMatrix, streamBytes } from '../../tensor/quantized/integer-matrix.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import type { ActivationQuantizer } from '../activations/quantizer.js';
import { type ActivationSettings, activationSchema, readQuantizer } from '../activations/registry.js';
import type { LayerWeights } from '../weights/format.js';
import { formatSchema, readEncoded } from '../weights/registry.js';
import { MOST_MAPPED_CHANNELS, readChannelMap, storeChannelMap } from './channel-map.js';
import { type LayerExtras, readLayerExtras, storeLayerExtras } from './extensions/registry.js';
import type { InputTransform } from './input-transform.js';
import { readLowRank, storeLowRank, sumOfBranches } from './low-rank.js';
import { type LowRank, type PooledBranch, poolingSchema } from './pooled-low-rank.js';
import { StoredParts } from './stored-parts.js';

export const bitsSchema = z.int().min(2).max(8);
export const TERNARY_BITS = 1.58;
/** Below 2 bits, weights need a format of their own. */
export const weightBitsSchema = z.literal([1, TERNARY_BITS, 2, 3, 4, 5, 6, 7, 8] as number[]);
export const groupSizeSchema = z.int().min(0).max(65536).multipleOf(QUAD);
export const rotationSchema = z
  .int()
  .min(2)
  .max(65536)
  .refine((size) => Number.isInteger(Math.log2(size)), 'expected a power of two');

export const layerSettingsSchema = z.strictObject({
  weightBits: weightBitsSchema,
  format: formatSchema.optional(),
  /** Input channels that share a weight step; 0 for one step per output. */
  groupSize: groupSizeSchema,
  activationBits: bitsSchema,
  rotation: rotationSchema.optional(),
  activations: activationSchema.optional(),
  pooling: poolingSchema.optional(),
  /** Those that the weights multiply, where splitting has made them more than the layer's inputs. */
  channels: z
    .int()
    .min(1)
    .max(2 * MOST_MAPPED_CHANNELS)
    .optional(),
  keyValueBits: bitsSchema.optional(),
});

export type LayerSettings = z.output<typeof layerSettingsSchema>;
export type Precision = Pick<LayerSettings, 'weightBits' | 'groupSize' | 'activationBits' | 'channels'>;

/** All there is to know about a quantized layer. The same data is saved, checkpointed and run. */
export interface QuantizedLayer {
  readonly settings: LayerSettings;
  readonly tensors: ReadonlyMap<string, StoredTensor>;
  /** A LoRA that was given when the model was opened. It runs with the layer's own branch, and is not saved. */
  readAddedBranch?(): LowRank;
}

export interface LayerParts extends InputTransform, LayerExtras {
  readonly precision: Precision;
  readonly integers: LayerWeights;
  readonly activations: ActivationQuantizer;
  readonly lowRank?: PooledBranch;
  /** In place of the float layer's. */
  readonly bias?: Tensor;
}

export function gridOf({ inputs, outputs, window }: LayerDefinition, precision: Precision): Grid {
  const { weightBits, groupSize, channels = inputs } = precision;
  return { rows: outputs, taps: tapsOf(window), channels, groupSize, bits: weightBits };
}

/** The layer as its product sees it, after the transform. */
export function multiplying(definition: LayerDefinition, { channels }: Precision): LayerDefinition {
  return channels ? { ...definition, inputs: channels } : definition;
}

function weightTensors({ grid, stream, scales, multipliers, encoded }: LayerWeights): Map<string, StoredTensor> {
  if (encoded) return new Map(encoded.tensors);
  const tensors = new Map([
    ['codes', storedBytes(stream, [stream.length])],
    ['scales', storedFloats(scales, [grid.rows])],
  ]);
  if (grid.groupSize) tensors.set('multipliers', storedBytes(multipliers, [grid.rows, groupsPerRow(grid)]));
  return tensors;
}

export function storeLayer(parts: LayerParts): QuantizedLayer {
  const { precision, integers, activations, divisors, rotation = 1, lowRank, bias, channelMap } = parts;
  const [{ grid, encoded }, extras] = [integers, storeLayerExtras(parts)];
  const tensors = new Map([...weightTensors(integers), ...Object.entries(activations.tensors ?? {})]);
  if (divisors) tensors.set('divisors', storedFloats(divisors, [divisors.length]));
  if (bias) tensors.set('bias', storedFloats(toArray(bias), [grid.rows]));
  for (const [part, tensor] of [...storeLowRank(lowRank), ...storeChannelMap(channelMap), ...extras.tensors])
    tensors.set(part, tensor);
  const settings = {
    ...precision,
    ...(encoded && { format: encoded.format }),
    ...(rotation > 1 && { rotation }),
    ...(lowRank?.pooling && { pooling: lowRank.pooling }),
    ...(activations.settings && { activations: activations.settings as ActivationSettings }),
    ...extras.settings,
  };
  return { settings, tensors };
}

export function storedSize({ tensors }: QuantizedLayer): number {
  return [...tensors.values()].reduce((total, tensor) => total + byteLength(tensor), 0);
}

function readIntegers(parts: StoredParts, grid: Grid): IntegerMatrix {
  if (grid.bits < 2) parts.refuse(`has ${grid.bits}-bit weights and no format for them`);
  const multipliers = grid.groupSize
    ? parts.take('multipliers', 'I8', [grid.rows, groupsPerRow(grid)]).bytes()
    : new Uint8Array(0);
  return {
    grid,
    stream: parts.take('codes', 'U8', [streamBytes(grid)]).bytes(),
    scales: parts.floats('scales', 'F32', [grid.rows]),
    multipliers: new Int8Array(multipliers.buffer, multipliers.byteOffset, multipliers.length),
  };
}

function readDivisors(parts: StoredParts, { channels }: Grid): Float32Array {
  const divisors = parts.floats('divisors', 'F32', [channels]);
  if (divisors.includes(0)) parts.refuse('has a zero among its divisors');
  return divisors;
}

export function readLayer(definition: LayerDefinition, stored: QuantizedLayer): LayerParts {
  const { settings, tensors } = stored;
  const { rotation, activations, format, pooling, keyValueBits, ...precision } = settings;
  const [parts, grid] = [new StoredParts(definition.name, tensors), gridOf(definition, precision)];
  const { inputs } = definition;
  const plainGrid = { ...grid, channels: inputs };
  if (rotation && inputs % rotation !== 0) parts.refuse(`cannot rotate ${inputs} channels by ${rotation}`);
  const layer: LayerParts = {
    precision,
    rotation,
    integers: format ? readEncoded(grid, format, parts) : readIntegers(parts, grid),
    activations: readQuantizer(
      { definition: multiplying(definition, precision), bits: precision.activationBits },
      activations,
      parts,
    ),
    divisors: parts.has('divisors') ? readDivisors(parts, plainGrid) : undefined,
    channelMap: readChannelMap(parts, inputs, grid.channels),
    lowRank: sumOfBranches(readLowRank(parts, plainGrid, pooling), stored.readAddedBranch?.()),
    bias: parts.has('bias') ? Tensor.of(parts.floats('bias', 'F32', [grid.rows])) : undefined,
    ...readLayerExtras(parts, definition, { format, keyValueBits }),
  };
  parts.finish();
  return layer;
}
