// Plain numbers and arrays, with no need of the kernels.

export function roundHalfEven(value: number): number {
  const rounded = Math.round(value);
  return rounded - value === 0.5 && rounded % 2 !== 0 ? rounded - 1 : rounded;
}

export function sumOf<Item>(items: readonly Item[], value: (item: Item) => number): number {
  return items.reduce((total, item) => total + value(item), 0);
}

/** The item that costs least; the earliest of equals. */
export function leastBy<Item>(items: readonly Item[], cost: (item: Item) => number): Item {
  const costs = items.map(cost);
  return items[costs.reduce((best, value, index) => (value < costs[best] ? index : best), 0)];
}

/** The places of the `count` largest values, largest first. Of equal ones, the earlier wins. */
export function largestOf(values: ArrayLike<number>, count: number): number[] {
  const places = Array.from({ length: values.length }, (_, at) => at);
  return places.sort((a, b) => values[b] - values[a]).slice(0, count);
}

export function allFinite(values: Float32Array): boolean {
  // Adding 1 to an exponent of all ones carries into the sign bit.
  const bits = new Int32Array(values.buffer, values.byteOffset, values.length);
  let carries = 0;
  for (let index = 0; index < bits.length; index++) carries |= (bits[index] & 0x7f800000) + 0x800000;
  return carries >= 0;
}

/** The parts end to end. A single part is returned as it is, not copied. */
export function concatenated(parts: readonly Float32Array[]): Float32Array {
  if (parts.length === 1) return parts[0];
  const whole = new Float32Array(parts.reduce((length, part) => length + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
  return whole;
}

export function meanOf(values: readonly number[]): number {
  return sumOf(values, (value) => value) / values.length;
}

export function peakOf(values: Float32Array): number {
  let peak = 0;
  for (let at = 0; at < values.length; at++) peak = Math.max(peak, Math.abs(values[at]));
  return peak;
}

/** The least and the greatest of some values and 0. */
export function rangeOf(values: ArrayLike<number>, start = 0, end = values.length): [low: number, high: number] {
  let [low, high] = [0, 0];
  for (let at = start; at < end; at++) {
    low = Math.min(low, values[at]);
    high = Math.max(high, values[at]);
  }
  return [low, high];
}

/** Of an even count, the greater of the middle two. */
export function medianOf(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];
}

export function rootMeanSquare(values: Float32Array): number {
  return Math.sqrt(values.reduce((sum, value) => sum + value * value, 0) / values.length);
}
