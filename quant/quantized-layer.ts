import { z } from 'zod';
import { UserError } from '../errors.js';
import { byteLength, type StoredTensor, storedBytes, storedFloats, toFloat32 } from '../formats/stored-tensor.js';
import { QUAD } from '../kernels/binding.js';
import type { Fusion, LayerDefinition, LayerKernel } from '../models/layer.js';
import {
  type Grid,
  groupsPerRow,
  type IntegerMatrix,
  type PackedIntegers,
  packIntegers,
  streamBytes,
} from '../tensor/integer-matrix.js';
import { integerProduct } from '../tensor/product.js';
import { stageCodes } from '../tensor/stage.js';
import { sameShape, type Tensor } from '../tensor/tensor.js';
import { tapsOf } from '../tensor/window.js';

export const bitsSchema = z.int().min(2).max(8);
export const groupSizeSchema = z.int().min(0).max(65536).multipleOf(QUAD);

export const precisionSchema = z.strictObject({
  weightBits: bitsSchema,
  /** Input channels that share a weight step; 0 for one step per output. */
  groupSize: groupSizeSchema,
  activationBits: bitsSchema,
});

export type Precision = z.output<typeof precisionSchema>;

/** All there is to know about a quantized layer. The same data is saved, checkpointed and run. */
export interface QuantizedLayer {
  readonly precision: Precision;
  /** By part: codes, scales and multipliers. */
  readonly tensors: ReadonlyMap<string, StoredTensor>;
}

export function gridOf({ inputs, outputs, window }: LayerDefinition, { weightBits, groupSize }: Precision): Grid {
  return { rows: outputs, taps: tapsOf(window), channels: inputs, groupSize, bits: weightBits };
}

export function storeLayer(precision: Precision, { grid, stream, scales, multipliers }: IntegerMatrix): QuantizedLayer {
  const tensors = new Map([
    ['codes', storedBytes(stream, [stream.length])],
    ['scales', storedFloats(scales, [grid.rows])],
  ]);
  if (grid.groupSize) tensors.set('multipliers', storedBytes(multipliers, [grid.rows, groupsPerRow(grid)]));
  return { precision, tensors };
}

export function storedSize({ tensors }: QuantizedLayer): number {
  return [...tensors.values()].reduce((total, tensor) => total + byteLength(tensor), 0);
}

export function readIntegers(definition: LayerDefinition, { precision, tensors }: QuantizedLayer): IntegerMatrix {
  const grid = gridOf(definition, precision);
  const part = (name: string, dtype: string, shape: number[]): StoredTensor => {
    const tensor = tensors.get(name);
    if (tensor?.dtype !== dtype || !sameShape(tensor.shape, shape)) {
      throw new UserError(`the quantized model is damaged: ${definition.name} needs ${name} of ${dtype} [${shape}]`);
    }
    return tensor;
  };
  const signed = (bytes: Uint8Array): Int8Array => new Int8Array(bytes.buffer, bytes.byteOffset, bytes.length);
  return {
    grid,
    stream: part('codes', 'U8', [streamBytes(grid)]).bytes(),
    scales: toFloat32(part('scales', 'F32', [grid.rows])),
    multipliers: grid.groupSize
      ? signed(part('multipliers', 'I8', [grid.rows, groupsPerRow(grid)]).bytes())
      : new Int8Array(0),
  };
}

/** Runs a quantized layer on the integer kernels. */
export class IntegerKernel implements LayerKernel {
  private packed?: PackedIntegers;

  constructor(
    private readonly definition: LayerDefinition,
    readonly layer: QuantizedLayer,
  ) {}

  prepare(): PackedIntegers {
    try {
      this.packed ??= packIntegers(readIntegers(this.definition, this.layer));
      return this.packed;
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      throw new UserError(`cannot load quantized layer ${this.definition.name}: ${error.message}`);
    }
  }

  forward(x: Tensor, { before = {}, after }: Fusion): Tensor {
    const { window, bias } = this.definition;
    const codes = stageCodes(x, before, window, this.layer.precision.activationBits);
    return integerProduct(codes, this.prepare(), window, { bias, ...after });
  }
}
