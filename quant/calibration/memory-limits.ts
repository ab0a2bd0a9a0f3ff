// How much memory each part of quantizing takes. No result depends on it.
import { floatBytesOf, type Layer } from '../../models/layer.js';
import { sumOf } from '../../tensor/values.js';

/** In bytes. */
export interface MemoryLimits {
  /** Infinite if the network is held whole. Otherwise its other layers read their weights for each call. */
  readonly weights: number;
  /** Of the layers that are observed together. */
  readonly statistics: number;
  /** Of the activations that replays start from. */
  readonly activations: number;
}

const LARGEST_HELD_WHOLE = 1e9;
const WHOLE = { weights: Infinity, statistics: 1.6e9, activations: 0.3e9 };
const STREAMED = { weights: 0.5e9, statistics: 0.6e9, activations: 0.7e9 };
/** Each replay repeats about one block, so a network with larger blocks observes more at once. */
const STATISTICS_PER_WEIGHT = 1 / 8;
const MOST_STATISTICS = 2e9;
/** The rest is for a pass's activations and for the layer that is being rounded. */
const SHARE_OF_MEMORY = 0.5;

/** The usual limits for a network's size, made smaller where the process has little `memory`. */
export function memoryLimits(layers: readonly Layer[], memory = Infinity): MemoryLimits {
  const bytes = sumOf(layers, ({ definition }) => floatBytesOf(definition));
  const room = SHARE_OF_MEMORY * memory;
  if (bytes <= Math.min(LARGEST_HELD_WHOLE, room / 2)) {
    const share = Math.min(1, (room - bytes) / (WHOLE.statistics + WHOLE.activations));
    return { weights: Infinity, statistics: share * WHOLE.statistics, activations: share * WHOLE.activations };
  }
  const statistics = Math.min(MOST_STATISTICS, Math.max(STREAMED.statistics, STATISTICS_PER_WEIGHT * bytes));
  const activations = Math.max(STREAMED.activations, statistics);
  const share = Math.min(1, room / (STREAMED.weights + statistics + activations));
  return { weights: share * STREAMED.weights, statistics: share * statistics, activations: share * activations };
}
