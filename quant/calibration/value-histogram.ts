// The values of a layer's input, counted in bins of equal relative width, and the static grids that suit them.
import { dense } from '../../tensor/layout.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { StaticGrid } from '../activations/quantizer.js';

/** A float's sign, its exponent and five bits of its fraction name its bin, so no range has to be known beforehand. */
const DROPPED_BITS = 18;
const BINS = 2 ** (32 - DROPPED_BITS);
/** Values this far below the largest round to zero on any grid worth trying. */
const NEGLIGIBLE = 2 ** -14;
const SMALLEST_STEP = 1e-30;

export const HISTOGRAM_BYTES = BINS * Float64Array.BYTES_PER_ELEMENT;

const EDGES = new Float32Array(Uint32Array.from({ length: BINS }, (_, bin) => bin * 2 ** DROPPED_BITS).buffer);

export interface Range {
  readonly low: number;
  readonly high: number;
}

export function gridOver({ low, high }: Range, bits: number): StaticGrid {
  const step = Math.fround(Math.max(SMALLEST_STEP, (high - low) / (2 ** bits - 1)));
  return { step, zero: Math.round((0 - low) / step) };
}

export class ValueHistogram {
  private readonly counts = new Float64Array(BINS);

  add(values: Tensor): this {
    const [{ data }, { counts }] = [dense(values), this];
    const bits = new Uint32Array(data.buffer, data.byteOffset, values.size);
    for (let index = 0; index < bits.length; index++) counts[bits[index] >>> DROPPED_BITS]++;
    return this;
  }

  static merged(histograms: readonly ValueHistogram[]): ValueHistogram {
    const sum = new ValueHistogram();
    for (const { counts } of histograms) for (let bin = 0; bin < BINS; bin++) sum.counts[bin] += counts[bin];
    return sum;
  }

  /** Covers every finite value, and zero. */
  range(): Range {
    const edges = this.usedBins().map((bin) => EDGES[bin + 1]);
    return { low: Math.min(0, ...edges), high: Math.max(0, ...edges) };
  }

  /** Gives the function that sums |x − rounded x|^power, taking the values to be spread evenly within each bin. */
  errors(bits: number, power: number): (grid: StaticGrid) => number {
    const { low, high } = this.range();
    const bins = this.usedBins().filter((bin) => Math.abs(EDGES[bin + 1]) > NEGLIGIBLE * (high - low));
    const [centres, widths, counts] = [
      (bin: number): number => (EDGES[bin] + EDGES[bin + 1]) / 2,
      (bin: number): number => Math.abs(EDGES[bin + 1] - EDGES[bin]),
      (bin: number): number => this.counts[bin],
    ].map((property) => Float64Array.from(bins, property));
    return ({ step, zero }) => {
      const [lowest, highest, noise] = [-zero, 2 ** bits - 1 - zero, 0.5 ** power / (power + 1)];
      let sum = 0;
      for (let at = 0; at < bins.length; at++) {
        const exact = centres[at] / step;
        const miss = Math.abs(exact - Math.min(highest, Math.max(lowest, Math.floor(exact + 0.5))));
        const blurred = miss <= 0.5 && widths[at] > step / 2;
        sum += counts[at] * (blurred ? noise : power === 2 ? miss * miss : miss ** power);
      }
      return sum * step ** power;
    };
  }

  /** The grid with the least error. Each end of the range is searched in turn, coarsely and then finely. */
  bestGrid(bits: number, power = 2, start: Range = this.range()): StaticGrid {
    const errorOf = this.errors(bits, power);
    let [best, least] = [start, errorOf(gridOver(start, bits))];
    for (const [ratio, reach] of [
      [0.8, 14],
      [0.8, 3],
      [0.97, 5],
    ]) {
      for (const ends of [['low', 'high'], ['low'], ['high']]) {
        const from = best;
        for (let notch = -Math.min(5, reach); notch <= reach; notch++) {
          const moved = (end: keyof Range): number => from[end] * (ends.includes(end) ? ratio ** notch : 1);
          const range = { low: moved('low'), high: moved('high') };
          const error = errorOf(gridOver(range, bits));
          if (error < least) [best, least] = [range, error];
        }
      }
    }
    return gridOver(best, bits);
  }

  private usedBins(): number[] {
    const bins: number[] = [];
    for (let bin = 0; bin + 1 < BINS; bin++) {
      if (this.counts[bin] > 0 && Number.isFinite(EDGES[bin]) && Number.isFinite(EDGES[bin + 1])) bins.push(bin);
    }
    return bins;
  }
}
