// The last step of a layer's input transform: its channels are moved, split into equal shares, or merged into their mean.
import { type StoredTensor, storedArray } from '../../formats/weights/stored-tensor.js';
import type { LayerDefinition } from '../../models/layer.js';
import { gather, slotsOf, type Terms } from '../../tensor/gather.js';
import type { Tensor } from '../../tensor/tensor.js';
import { ANY, type StoredParts } from './stored-parts.js';

/** So that an index fits 16 bits, even when splitting has doubled them. */
export const MOST_MAPPED_CHANNELS = 2 ** 15;

/** `whyUnsupported` for a method that makes a map. */
export function whyMappingUnsupported(
  { inputs }: LayerDefinition,
  later: readonly { kind: string }[],
): string | undefined {
  if (inputs > MOST_MAPPED_CHANNELS) return `takes at most ${MOST_MAPPED_CHANNELS} channels`;
  return later.some(({ kind }) => kind === 'transform')
    ? 'moves channels, so it must be the last transform'
    : undefined;
}

/** `sources` names the input behind each new channel. `merges` pairs a new channel with one more input for it. */
export function channelMap(sources: ArrayLike<number>, merges: readonly (readonly number[])[] = []): Terms {
  const terms = {
    sources: Int32Array.from([...Array.from(sources), ...merges.map(([, source]) => source)]),
    targets: Int32Array.from(merges, ([target]) => target),
  };
  const slots = slotsOf(terms);
  const [copies, members] = [terms.sources, slots].map((indices) => {
    const counts: number[] = [];
    for (const index of indices) counts[index] = (counts[index] ?? 0) + 1;
    return counts;
  });
  return { ...terms, factors: Float32Array.from(slots, (slot, at) => 1 / (copies[terms.sources[at]] * members[slot])) };
}

export function widthOf({ sources, targets }: Terms): number {
  return sources.length - targets.length;
}

export function mapChannels(x: Tensor, map: Terms | undefined): Tensor {
  return map ? gather(x, map) : x;
}

/** Each share of a channel gets the whole of its weights, and a mean gets the sum of its members'. */
export function mapWeights(rows: Tensor, map: Terms | undefined): Tensor {
  return mapChannels(rows, map && { ...map, factors: map.factors.map(() => 1) });
}

/** Where most channels stay in place, only the others are listed. */
export function storeChannelMap(map: Terms | undefined): Map<string, StoredTensor> {
  const tensors = new Map<string, StoredTensor>();
  if (!map) return tensors;
  const width = widthOf(map);
  const sources = [...map.sources.subarray(0, width)];
  const moves = sources.flatMap((source, slot) => (source === slot ? [] : [slot, source]));
  const merges = [...map.targets].flatMap((target, at) => [target, map.sources[width + at]]);
  const store = (name: string, indices: number[], shape: number[]): void =>
    void tensors.set(name, storedArray('U16', Uint16Array.from(indices), shape));
  if (moves.length === 0 || moves.length >= width) store('order', sources, [width]);
  else store('moves', moves, [moves.length / 2, 2]);
  if (merges.length > 0) store('merges', merges, [merges.length / 2, 2]);
  return tensors;
}

function readPairs(parts: StoredParts, name: string): number[][] {
  const flat = parts.has(name) ? parts.floats(name, 'U16', [ANY, 2]) : [];
  return Array.from({ length: flat.length / 2 }, (_, at) => [flat[2 * at], flat[2 * at + 1]]);
}

export function hasChannelMap(parts: Pick<StoredParts, 'has'>): boolean {
  return parts.has('order') || parts.has('moves');
}

export function readChannelMap(parts: StoredParts, inputs: number, width: number): Terms | undefined {
  if (!hasChannelMap(parts)) return width === inputs ? undefined : parts.refuse(`has no map to its ${width} channels`);
  const listed = parts.has('order');
  const sources = listed ? [...parts.floats('order', 'U16', [width])] : [...Array(width).keys()];
  const [moves, merges] = [listed ? [] : readPairs(parts, 'moves'), readPairs(parts, 'merges')];
  for (const [slot, source] of moves) sources[slot] = source;
  const used = new Set([...sources, ...merges.map(([, source]) => source)]);
  const sound =
    [...moves, ...merges].every(([slot]) => slot < width) &&
    used.size === inputs &&
    [...used].every((source) => source < inputs);
  return sound ? channelMap(sources, merges) : parts.refuse('has an impossible map of channels');
}
