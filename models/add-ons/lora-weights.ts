// A LoRA's changes: merged into float weights, or as the factors of a branch beside a layer that has none.
import { type StoredTensor, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { floatProduct, packFloats } from '../../tensor/product.js';
import { POINTWISE } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { concatenated } from '../../tensor/values.js';
import type { LayerDefinition } from '../layer.js';
import type { LoraModule } from './lora-file.js';
import type { Updates } from './lora-matching.js';

/** Adds a · bᵀ to `sum`. It is no part of a forward pass, so no tape may see it. */
function addProduct(sum: Tensor, a: Tensor, b: Tensor): Tensor {
  scope(() => void floatProduct(a, packFloats(b), POINTWISE, { residual: sum }, sum));
  return sum;
}

function upOf({ up, scale }: LoraModule): Tensor {
  const values = toFloat32(up);
  for (let at = 0; at < values.length; at++) values[at] *= scale;
  return Tensor.of(values, up.shape.slice(0, 2));
}

/** [rank, inputs, taps] */
function downOf({ down, mid }: LoraModule): Tensor {
  const [values, [rank, inputs]] = [toFloat32(down), down.shape];
  if (!mid) return Tensor.of(values, [rank, inputs, values.length / (rank * inputs)]);
  const core = toFloat32(mid);
  const taps = core.length / rank ** 2;
  const byTap = scope(() => toArray(Tensor.of(core, [rank, rank, taps]).permute([0, 2, 1])));
  const sum = Tensor.of(new Float32Array(rank * taps * inputs), [rank * taps, inputs]);
  addProduct(sum, Tensor.of(byTap, [rank * taps, rank]), Tensor.of(values, [rank, inputs]).permute([1, 0]));
  return Tensor.of(sum.data, [rank, taps, inputs]).permute([0, 2, 1]);
}

function mergedWeight(weight: StoredTensor, modules: readonly LoraModule[]): StoredTensor {
  const { shape, encoding } = weight;
  return {
    dtype: 'F32',
    shape,
    // A GGUF's or an FP8 file's layer stays on the integer kernels, and is merged before it gets its 8 bits.
    encoding,
    bytes() {
      const values = toFloat32(weight);
      const depth = values.length / shape[0];
      for (const module of modules) {
        const down = scope(() => toArray(downOf(module)));
        const rows = Tensor.of(down, [down.length / depth, depth]);
        addProduct(Tensor.of(values, [shape[0], depth]), upOf(module), rows.permute([1, 0]));
      }
      return new Uint8Array(values.buffer, values.byteOffset, values.byteLength);
    },
  };
}

/** Each weight is merged when it is read. */
export function withUpdates(tensors: ReadonlyMap<string, StoredTensor>, updates: Updates): Map<string, StoredTensor> {
  return new Map(
    [...tensors].map(([key, tensor]) => {
      const modules = updates.get(key);
      return [key, modules ? mergedWeight(tensor, modules) : tensor];
    }),
  );
}

/**
 * All the changes to a layer as one pair of factors, [outputs, rank] and [rank, taps * inputs]. Where the layer joins
 * several weights, those that share a down factor share its rank too.
 */
export function branchOf({ parts = [], outputs }: LayerDefinition, updates: Updates): { left: Tensor; right: Tensor } {
  const placed: { module: LoraModule; row: number }[] = [];
  let row = 0;
  for (const { key, shape } of parts) {
    placed.push(...(updates.get(key) ?? []).map((module) => ({ module, row })));
    row += shape[0];
  }
  const columns = new Map<StoredTensor, number>();
  const downs: Float32Array[] = [];
  let rank = 0;
  for (const { module } of placed) {
    if (columns.has(module.down)) continue;
    columns.set(module.down, rank);
    downs.push(scope(() => toArray(downOf(module).permute([0, 2, 1]))));
    rank += module.down.shape[0];
  }
  const left = new Float32Array(outputs * rank);
  for (const { module, row: first } of placed) {
    const [{ data, shape }, column] = [upOf(module), columns.get(module.down) as number];
    for (let at = 0; at < shape[0]; at++)
      left.set(data.subarray(at * shape[1], (at + 1) * shape[1]), (first + at) * rank + column);
  }
  const right = concatenated(downs);
  return { left: Tensor.of(left, [outputs, rank]), right: Tensor.of(right, [rank, right.length / rank]) };
}
