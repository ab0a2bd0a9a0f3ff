// QLLM's channel reassembly (Liu, Gong, Wei, Dong, Cai and Zhuang, 2024). A channel above a threshold is split into equal
// shares, and as many pairs of like channels are merged to keep the width. The threshold is searched for.
import { z } from 'zod';
import { MAX_INTEGER_DEPTH, QUAD } from '../../kernels/binding.js';
import { binary } from '../../tensor/elementwise.js';
import { gather, type Terms } from '../../tensor/gather.js';
import { reshape, toArray, transposed } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { reduce } from '../../tensor/reduction.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { leastBy, sumOf } from '../../tensor/values.js';
import { headErrors, ownHeads, sampleForAttention } from '../calibration/attention-errors.js';
import { type InputSample, trialCost } from '../calibration/input-sample.js';
import { channelMap, whyMappingUnsupported } from '../layer/channel-map.js';
import { integerForward } from '../layer/integer-kernel.js';
import {
  initialState,
  type LayerState,
  roundedToNearest,
  weightToRound,
  withChannelMap,
} from '../layer/layer-state.js';
import type { LayerParts } from '../layer/quantized-layer.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import type { LayerMethod } from '../method.js';

const options = z.strictObject({
  /** How many are tried, evenly from the narrowest channel's peak to the widest's, which changes nothing. */
  thresholds: z.int().min(1).max(1000).default(20),
  /** Without it, the layer grows wider. */
  merge: z.boolean().default(true),
  /** The most channels that splitting may add, as a share of the layer's. */
  growth: z.number().min(0).max(1).default(0.5),
});

/** Into how many shares each channel is split. */
export function sharesAt(peaks: Float32Array, threshold: number): number[] {
  return Array.from(peaks, (peak) => (peak > threshold ? Math.ceil(peak / threshold) : 1));
}

/** [even columns, odd columns]: their squared distances. */
function columnDistances(rows: Tensor): Tensor {
  const [even, odd] = [0, 1].map((parity) => {
    const sources = [...Array(rows.length(1)).keys()].filter((channel) => channel % 2 === parity);
    return transposed(gather(rows, channelMap(sources)));
  });
  const [down, across] = [even, odd].map((columns) => reduce('sum', binary('mul', columns, columns), [1]));
  return binary(
    'max',
    binary('sub', binary('add', down, transposed(across)), binary('mul', convolve(even, odd), 2)),
    0,
  );
}

/** [even channels][odd channels]: the squared error that merging two adds to the output. */
export function mergeErrors(x: Tensor, weights: Float32Array): Float32Array {
  const matrices = [x, Tensor.of(weights)].map((values) => reshape(values, [-1, x.length(-1)]));
  return scope(() =>
    toArray(binary('div', binary('mul', columnDistances(matrices[0]), columnDistances(matrices[1])), 4)),
  );
}

/** Each even channel that is not split, with its nearest odd one, from the best link to the worst. */
function links(shares: readonly number[], errors: Float32Array): { from: number; to: number; error: number }[] {
  const [whole, across] = [[...shares.keys()].filter((channel) => shares[channel] === 1), shares.length >> 1];
  const [evens, odds] = [0, 1].map((parity) => whole.filter((channel) => channel % 2 === parity));
  const found = (odds.length > 0 ? evens : []).map((from) => {
    const errorTo = (odd: number): number => errors[(from >> 1) * across + (odd >> 1)];
    const to = leastBy(odds, errorTo);
    return { from, to, error: errorTo(to) };
  });
  return found.sort((a, b) => a.error - b.error);
}

/** The new shares take the places of merged channels, or without `errors`, go last. Undefined if too few can merge. */
export function reassembled(shares: readonly number[], errors?: Float32Array): Terms | undefined {
  const sources = [...shares.keys()];
  const added = sources.flatMap((channel) => Array<number>(shares[channel] - 1).fill(channel));
  if (!errors) return channelMap([...sources, ...added]);
  const kept = links(shares, errors).slice(0, added.length);
  if (kept.length < added.length) return undefined;
  for (const [at, { from }] of kept.entries()) sources[from] = added[at];
  return channelMap(
    sources,
    kept.map(({ from, to }) => [to, from]),
  );
}

/** The error of a layer's output, or of its attention's. Beside a branch, the weights give only a part of the queries and keys. */
function trialOf(
  { definition, lowRank }: LayerState,
  sample: InputSample,
  weights: Float32Array,
): (candidate: LayerParts) => number {
  const heads = lowRank ? undefined : ownHeads(definition);
  if (!heads) return sample.trial(weights);
  const [x, { window, bias }] = [sample.stacked(), definition];
  const errorsOf = scope(() => headErrors(convolve(x, weightMatrix(definition, weights), window, { bias }), heads));
  return (candidate) => scope(() => sumOf([...errorsOf(integerForward(definition, candidate)(x, {}))], Number));
}

export const reassembly: LayerMethod<z.output<typeof options>> = {
  kind: 'transform',
  options,
  calibrates: true,
  appliesTo: ({ inputs }) => inputs > 1,
  whyUnsupported: (definition, later, { merge }) =>
    !merge && later.some(({ calibrates }) => calibrates)
      ? 'widens the layer without "merge", and then no later pass can calibrate'
      : whyMappingUnsupported(definition, later),
  cost: (subject, { thresholds }) => trialCost(subject, thresholds),
  begin(subject, { thresholds, merge, growth }) {
    const { definition } = subject;
    const sample = sampleForAttention(subject);
    return {
      observe: ({ transformed }) => sample.add(transformed()),
      apply(state) {
        if (sample.isEmpty) return state;
        const [{ peaks }, { inputs }, weights] = [sample, definition, weightToRound(state)];
        const room = merge ? Infinity : MAX_INTEGER_DEPTH / state.grid.taps - QUAD - inputs;
        const errors = merge ? mergeErrors(sample.stacked(), weights) : undefined;
        const [least, most] = [Math.min(...peaks), Math.max(...peaks)];
        const maps = Array.from({ length: thresholds - 1 }, (_, at) => {
          const shares = sharesAt(peaks, most - ((at + 1) / thresholds) * (most - least));
          const added = sumOf(shares, Number) - inputs;
          return added > 0 && added <= Math.min(room, growth * inputs) ? reassembled(shares, errors) : undefined;
        }).filter((map) => map !== undefined);
        // The sample and the weights have been through the earlier transforms, so the candidates have none.
        const [bare, errorOf] = [initialState(definition, state.precision), trialOf(state, sample, weights)];
        const best = leastBy([undefined, ...maps], (map) =>
          errorOf(roundedToNearest(map ? withChannelMap(bare, map) : bare, weights)),
        );
        return best ? withChannelMap(state, best) : state;
      },
    };
  },
};
