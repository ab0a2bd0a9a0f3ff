// A weight format stores a layer's weights at a method's own size, and gives the kernels an integer matrix on loading.
import type { z } from 'zod';
import type { StoredTensor } from '../../formats/weights/stored-tensor.js';
import { fitGrid, type Grid, type IntegerMatrix, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { allFinite } from '../../tensor/values.js';
import { StoredParts } from '../layer/stored-parts.js';

/** To add one, write it here and list it in `registry.ts`. */
export interface WeightFormat<Settings extends object = object> {
  readonly kind: string;
  /** What is saved beside the kind. */
  readonly settings: z.ZodType<Settings>;
  /**
   * Gives the integers where the format is whole numbers times a row's scale, and else its values, as
   * [rows][taps][channels]. `grid.bits` is the recipe's width, which may be 1 or 1.58.
   */
  decode(grid: Grid, settings: Settings, parts: StoredParts): IntegerMatrix | Float32Array;
}

/** What the kernels multiply, and how it is stored if not as it is. */
export interface LayerWeights extends IntegerMatrix {
  readonly encoded?: {
    readonly format: { readonly kind: string };
    readonly tensors: ReadonlyMap<string, StoredTensor>;
  };
}

/** Values are put on 8 bits for each row, so that they take one integer product. That moves none by over 1/254 of its row's largest. */
export function onBytes(values: Float32Array, grid: Grid): IntegerMatrix {
  const bytes = { ...grid, bits: 8, groupSize: 0 };
  return roundToGrid(values, bytes, fitGrid(values, bytes));
}

function toIntegers(decoded: IntegerMatrix | Float32Array, grid: Grid, parts: StoredParts): IntegerMatrix {
  if (!(decoded instanceof Float32Array)) return decoded;
  if (!allFinite(decoded)) parts.refuse('has a NaN or an infinity among its weights');
  return onBytes(decoded, grid);
}

export function decodeWeights<Settings extends object>(
  format: WeightFormat<Settings>,
  grid: Grid,
  settings: Settings,
  parts: StoredParts,
): LayerWeights {
  const [decoded, tensors] = parts.taking(() => format.decode(grid, settings, parts));
  return { ...toIntegers(decoded, grid, parts), encoded: { format: { kind: format.kind, ...settings }, tensors } };
}

/** The weights of a pass that has just encoded them: exactly what loading them will give. */
export function encodedWeights<Settings extends object>(
  format: WeightFormat<Settings>,
  grid: Grid,
  settings: Settings,
  tensors: Readonly<Record<string, StoredTensor>>,
): LayerWeights {
  return decodeWeights(format, grid, settings, new StoredParts(format.kind, new Map(Object.entries(tensors))));
}
