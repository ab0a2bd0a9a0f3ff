// What a quantized layer does to its input before rounding it, and the weights that make up for that.
import type { LayerDefinition } from '../../models/layer.js';
import { binary } from '../../tensor/elementwise.js';
import { gather, type Terms, transposedTerms } from '../../tensor/gather.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { applyPrologue, type ChannelTransform } from '../../tensor/prologue.js';
import { Tensor } from '../../tensor/tensor.js';
import { mapWeights, widthOf } from './channel-map.js';

export interface InputTransform {
  /** Divides each input channel. */
  readonly divisors?: Float32Array;
  /** Then each block of this many channels is rotated. */
  readonly rotation?: number;
  /** Last, the channels are moved, split or merged. That is a pass of its own, so `forInputs` leaves it out. */
  readonly channelMap?: Terms;
}

/**
 * The signs that go before a Hadamard matrix, with its normalization. They follow a bent function, so an offset that
 * all channels share, as after GELU, is spread evenly and not gathered into the first.
 */
export function rotationSigns(channels: number, rotation: number): Float32Array {
  return Float32Array.from({ length: channels }, (_, channel) => {
    let sign = 1;
    for (let rest = channel % rotation; rest > 0; rest >>= 2) if ((rest & 3) === 3) sign = -sign;
    return sign / Math.sqrt(rotation);
  });
}

function transformOf(
  channels: number,
  { divisors, rotation = 1 }: InputTransform,
  power: 1 | -1,
): ChannelTransform | undefined {
  if (!divisors && rotation === 1) return undefined;
  const factors = rotationSigns(channels, rotation).map((sign, channel) => sign * (divisors?.[channel] ?? 1) ** power);
  return { factors: Tensor.of(factors), rotation };
}

export function forInputs({ inputs }: LayerDefinition, transform: InputTransform): ChannelTransform | undefined {
  return transformOf(inputs, transform, -1);
}

/** What makes up for `forInputs`: in weights, and likewise in the input's gradient. */
export function forWeights({ inputs }: LayerDefinition, transform: InputTransform): ChannelTransform | undefined {
  return transformOf(inputs, transform, 1);
}

/** Rows of [taps][inputs] that give, on the transformed input, what `weight` gives on the plain one. */
export function transformWeight(
  weight: Float32Array,
  { inputs }: LayerDefinition,
  given: InputTransform,
): Float32Array {
  const transform = transformOf(inputs, given, 1);
  if (!transform && !given.channelMap) return weight;
  const rows = Tensor.of(weight, [1, weight.length / inputs, inputs]);
  return scope(() => toArray(mapWeights(applyPrologue(rows, { transform }), given.channelMap)));
}

function unmapped(weight: Float32Array, inputs: number, map: Terms): Float32Array {
  const rows = Tensor.of(weight, [weight.length / widthOf(map), widthOf(map)]);
  return scope(() => toArray(gather(rows, transposedTerms(map, inputs))));
}

/** The inverse of `transformWeight`, but for what merging channels has lost. */
export function restoreWeight(mapped: Float32Array, definition: LayerDefinition, given: InputTransform): Float32Array {
  const { inputs } = definition;
  const weight = given.channelMap ? unmapped(mapped, inputs, given.channelMap) : mapped;
  const transform = forInputs(definition, given);
  if (!transform) return weight;
  const rotation = { factors: Tensor.of(new Float32Array(inputs).fill(1)), rotation: transform.rotation };
  const rows = Tensor.of(weight, [1, weight.length / inputs, inputs]);
  return scope(() => toArray(binary('mul', applyPrologue(rows, { transform: rotation }), transform.factors)));
}
