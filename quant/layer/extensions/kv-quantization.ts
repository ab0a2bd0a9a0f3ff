// Rounds the keys and values that a layer gives, each token's and head's on a grid of its own. Attention stays in float.
import type { AttentionLayout, LayerDefinition } from '../../../models/layer.js';
import { binary } from '../../../tensor/elementwise.js';
import { concat } from '../../../tensor/layout.js';
import { roundValues } from '../../../tensor/quantized/rounding.js';
import { Tensor } from '../../../tensor/tensor.js';
import type { StoredParts } from '../stored-parts.js';

export interface KeyValueRounding {
  readonly bits: number;
  /** Each channel of the keys is divided by its own while it is rounded, which equals moving that into the queries. */
  readonly keyDivisors?: Float32Array;
}

export function givesKeys({ attention }: LayerDefinition): boolean {
  return attention?.gives.includes('k') ?? false;
}

/** Where the keys lie among the outputs of a layer that gives some. The values follow them. */
export function keyRange({ attention, outputs }: LayerDefinition): [start: number, width: number] {
  const width = outputs / (attention as AttentionLayout).gives.length;
  return [outputs - 2 * width, width];
}

export function roundKeysAndValues(y: Tensor, definition: LayerDefinition, rounding?: KeyValueRounding): Tensor {
  if (!rounding) return y;
  const [start, width] = keyRange(definition);
  const grids = { bits: rounding.bits, width: width / (definition.attention as AttentionLayout).heads };
  const [keys, divisors] = [y.narrow(-1, start, width), rounding.keyDivisors && Tensor.of(rounding.keyDivisors)];
  const rounded = [
    divisors ? binary('mul', roundValues(binary('div', keys, divisors), grids), divisors) : roundValues(keys, grids),
    roundValues(y.narrow(-1, start + width, width), grids),
  ];
  return concat(start > 0 ? [y.narrow(-1, 0, start), ...rounded] : rounded, -1);
}

export function readKeyValueRounding(parts: StoredParts, definition: LayerDefinition, bits: number): KeyValueRounding {
  if (!givesKeys(definition)) parts.refuse('gives no keys and values to round');
  const keyDivisors = parts.has('keyDivisors')
    ? parts.floats('keyDivisors', 'F16', [keyRange(definition)[1]])
    : undefined;
  if (keyDivisors?.includes(0)) parts.refuse("has a zero among its keys' divisors");
  return { bits, keyDivisors };
}
