// Distribution-flexible subset quantization (Zhong, Lin, Xie, Zhang, Chao and Ji, 2025): each channel of each sample
// is normalized at run time, and rounded to points that k-means picked for that channel.
import { z } from 'zod';
import { snapChannels } from '../../tensor/channel-statistics.js';
import { binary } from '../../tensor/elementwise.js';
import { reshape } from '../../tensor/layout.js';
import { Generator } from '../../tensor/random.js';
import { reduce } from '../../tensor/reduction.js';
import type { Tensor } from '../../tensor/tensor.js';
import { POINT_PARTS, subsetQuantizer } from '../activations/subset.js';
import { EvenPicker } from '../calibration/subsample.js';
import { BINS, clusterCentres, snapToSet, universalSet } from '../fitting/codebook.js';
import { siteOf } from '../layer/layer-state.js';
import type { LayerInfo, LayerMethod } from '../method.js';

/** The pixels or tokens that a layer's histograms are filled from. */
const POOLED_ROWS = 65536;

const options = z.strictObject({
  /** The word sets of the universal set: each point is the mean of this many powers of two. */
  words: z.literal([2, 3, 4, 5]).default(4),
  /** Runs of k-means, of which the best is kept. */
  runs: z.int().min(1).max(100).default(3),
});

function hasNegatives(x: Tensor): boolean {
  return reduce('max', binary('mul', reshape(x, [-1]), -1), [0]).data[0] > 0;
}

/** A histogram for each channel of a layer's input, normalized in one of the two ways. */
class ChannelHistograms {
  private readonly counts: Float32Array;
  private readonly picker: EvenPicker;

  constructor(
    { definition, rows }: LayerInfo,
    readonly centred: boolean,
  ) {
    this.counts = new Float32Array(definition.inputs * BINS);
    this.picker = new EvenPicker(POOLED_ROWS / rows);
  }

  add(x: Tensor): void {
    const [{ counts }, channels] = [this, x.length(-1)];
    const { data } = snapChannels(x, { centred: this.centred }).values;
    const rows = this.picker.among(x.size / channels);
    for (let channel = 0; channel < channels; channel++) {
      for (const row of rows) counts[channel * BINS + Math.round((data[row * channels + channel] + 1) * POINT_PARTS)]++;
    }
  }

  of(channel: number): Float32Array {
    return this.counts.subarray(channel * BINS, (channel + 1) * BINS);
  }
}

export const dfsq: LayerMethod<z.output<typeof options>> = {
  kind: 'activations',
  options,
  calibrates: true,
  // These layers see one row a sample, which its own mean would carry past the rounding.
  appliesTo: ({ role }) => !['time-embedding', 'modulation'].includes(role),

  cost: ({ definition: { inputs }, rows }, { runs }) => ({
    bytes: 2 * Float32Array.BYTES_PER_ELEMENT * inputs * BINS,
    observing: inputs * (50 * rows + 200 * Math.min(rows, POOLED_ROWS)),
    applying: 3e6 * inputs * runs,
  }),

  begin(subject, { words, runs }) {
    const centred = new ChannelHistograms(subject, true);
    // What a ReLU gave keeps its exact zeros. A graph may not show the ReLU, so the first negative value rules it out.
    let rectified: ChannelHistograms | undefined = new ChannelHistograms(subject, false);
    let hasRows = false;
    return {
      observe({ transformed }) {
        const x = transformed();
        if (x.size === x.length(0) * x.length(-1)) return;
        hasRows = true;
        if (rectified && hasNegatives(x)) rectified = undefined;
        centred.add(x);
        rectified?.add(x);
      },
      apply(state) {
        if (!hasRows) return state;
        const [site, histograms] = [siteOf(state), rectified ?? centred];
        const [set, random] = [universalSet(words), new Generator(0)];
        const books = Array.from({ length: site.definition.inputs }, (_, channel) =>
          snapToSet(clusterCentres(histograms.of(channel), 2 ** site.bits, runs, random), set),
        );
        const longest = books.reduce((most, book) => Math.max(most, book.length), 0);
        const points = Int16Array.from({ length: longest * books.length }, (_, at) => {
          const book = books[at % books.length];
          return book[Math.min(Math.floor(at / books.length), book.length - 1)];
        });
        return { ...state, activations: subsetQuantizer(site, histograms.centred, points) };
      },
    };
  },
};
