// The transforms among which a measured layer chooses.
import type { LayerDefinition } from '../../models/layer.js';
import { binary } from '../../tensor/elementwise.js';
import { reshape, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { reduce } from '../../tensor/reduction.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import type { Tensor } from '../../tensor/tensor.js';
import { medianOf } from '../../tensor/values.js';
import type { InputTransform } from '../layer/input-transform.js';

/** The most weight columns whose moments a measurement keeps for one layer. */
const MOST_COLUMNS = 288;
const LARGEST_ROTATION = 128;
/** A channel that calibration left quieter than this share of the usual energy may be louder in use. */
const QUIETEST = 0.02;
/** So many weights stay in cache while they are squared and summed. */
const BAND_WEIGHTS = 2 ** 17;
const TINY = 1e-30;

/** How many neighbouring channels stand for the layer in trials of error feedback. */
export function sampledChannels({ inputs, window }: LayerDefinition): number {
  return Math.min(inputs, 2 ** Math.max(2, Math.floor(Math.log2(MOST_COLUMNS / tapsOf(window)))));
}

export function rotationOf(definition: LayerDefinition): number {
  const [{ inputs }, sampled] = [definition, sampledChannels(definition)];
  return Math.min(LARGEST_ROTATION, inputs & -inputs, sampled & -sampled);
}

/** Each channel's sum of squares. */
export function channelEnergies(x: Tensor): Float32Array {
  const others = x.shape.slice(1).map((_, axis) => axis);
  return scope(() => toArray(reduce('sum', binary('mul', x, x), others)));
}

export function addTo(sums: Float32Array, values: Float32Array): void {
  for (let at = 0; at < sums.length; at++) sums[at] += values[at];
}

/** The weights' sums of squares. In a channel's, each output counts alike, since each has steps of its own. */
export function weightEnergies(weight: Tensor, channels: number): { outputs: Float32Array; columns: Float32Array } {
  const [[count, depth], columns] = [weight.shape, new Float32Array(channels)];
  const [outputs, band] = [new Float32Array(count), Math.ceil(BAND_WEIGHTS / depth)];
  for (let first = 0; first < count; first += band) {
    scope(() => {
      const rows = weight.narrow(0, first, Math.min(band, count - first));
      const squares = binary('mul', rows, rows);
      const sums = reduce('sum', squares, [1]);
      outputs.set(toArray(sums), first);
      addTo(
        columns,
        reduce('sum', reshape(binary('div', squares, binary('add', sums, TINY)), [-1, channels]), [0]).data,
      );
    });
  }
  return { outputs, columns };
}

/**
 * Rounding either side errs in proportion to (Σ x² / λ²)(Σ w² λ²), which is least at λ⁴ = x² / w². Those divisors
 * undo any rescaling of a channel against its weights.
 */
export function balancingDivisors(inputEnergies: Float32Array, columns: Float32Array): Float32Array {
  const least = 1e-12 * columns.reduce((most, energy) => Math.max(most, energy), TINY);
  const products = Array.from(inputEnergies, (energy, channel) => energy * columns[channel]);
  const floor = QUIETEST * (medianOf(products.filter((product) => product > 0)) ?? 1);
  const divisors = products.map(
    (product, at) => Math.max(product, floor) ** 0.25 / Math.max(columns[at], least) ** 0.5,
  );
  const usual = medianOf(divisors);
  return Float32Array.from(divisors, (divisor) => (Number.isFinite(divisor / usual) ? divisor / usual : 1));
}

/** The first is no transform. */
export function transformsOf(definition: LayerDefinition, divisors: Float32Array): InputTransform[] {
  const rotation = rotationOf(definition);
  return [{}, { divisors }, ...(rotation > 2 ? [{ rotation }, { divisors, rotation }] : [])];
}
