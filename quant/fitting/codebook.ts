// DFSQ's codebooks: k-means on a channel's normalized values, snapped to sums of powers of two.
import type { Generator } from '../../tensor/random.js';
import { leastBy } from '../../tensor/values.js';
import { POINT_PARTS } from '../activations/subset.js';

/** One for each point from -1 to 1. */
export const BINS = 2 * POINT_PARTS + 1;
const MOST_ITERATIONS = 100;
const SETTLED = 1e-3;

/** The exponents (i, j) of each word set {1, 2^-i, 2^-j, 0}, by the number of sets. */
const WORD_SETS = {
  2: [
    [1, 3],
    [2, 4],
  ],
  3: [
    [1, 3],
    [2, 4],
    [3, 5],
  ],
  4: [
    [1, 5],
    [2, 6],
    [3, 7],
    [4, 8],
  ],
  5: [
    [1, 6],
    [2, 7],
    [3, 8],
    [4, 9],
    [5, 10],
  ],
};

/** Every mean of one word from each set, and its negative, rising. */
export function universalSet(words: keyof typeof WORD_SETS): number[] {
  const sums = WORD_SETS[words].reduce(
    (partial, [i, j]) => partial.flatMap((sum) => [1, 2 ** -i, 2 ** -j, 0].map((word) => sum + word)),
    [0],
  );
  return [...new Set(sums.flatMap((sum) => [sum / words, -sum / words]))].sort((a, b) => a - b);
}

/** The first index below `count` that `isReached` holds for, or the last. */
function firstReaching(count: number, isReached: (index: number) => boolean): number {
  let [low, high] = [0, count - 1];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (isReached(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

/** The members of `set` nearest to the centroids, in stored parts, rising and without repeats. */
export function snapToSet(centroids: ArrayLike<number>, set: readonly number[]): number[] {
  const nearest = (value: number): number => set[firstReaching(set.length, (at) => 2 * value <= set[at] + set[at + 1])];
  const points = Array.from(centroids, (centroid) => Math.round(POINT_PARTS * nearest(centroid)));
  return [...new Set(points)].sort((a, b) => a - b);
}

const valueOfBin = (bin: number): number => bin / POINT_PARTS - 1;

/** Entry `bin` is the sum over the bins before it. */
function runningSums(term: (bin: number) => number): Float64Array {
  const sums = new Float64Array(BINS + 1);
  for (let bin = 0; bin < BINS; bin++) sums[bin + 1] = sums[bin] + term(bin);
  return sums;
}

function quantileOf(sums: Float64Array, share: number): number {
  return valueOfBin(firstReaching(BINS, (bin) => sums[bin + 1] > share * sums[BINS]));
}

/**
 * The best of several runs of k-means on a histogram, with one centroid held at 0. Running sums make an iteration
 * cost as much as its centroids, whatever the data.
 */
export function clusterCentres(histogram: Float32Array, count: number, runs: number, random: Generator): Float64Array {
  const masses = runningSums((bin) => histogram[bin]);
  const moments = runningSums((bin) => histogram[bin] * valueOfBin(bin));
  const drawn = (): number => quantileOf(masses, random.uniform(1)[0]);
  const cluster = (start: (index: number) => number): { centroids: Float64Array; error: number } => {
    let centroids = Float64Array.from({ length: count }, (_, index) => start(index)).sort();
    centroids[leastBy([...centroids.keys()], (index) => Math.abs(centroids[index]))] = 0;
    for (let iteration = 1; ; iteration++) {
      const next = new Float64Array(count);
      // The error leaves out the sum of the squared values, which all runs share.
      let [error, moved] = [0, 0];
      for (let index = 0, from = 0, pinned = centroids.indexOf(0); index < count; index++) {
        const centroid = centroids[index];
        const to = index + 1 < count ? Math.floor(((centroid + centroids[index + 1]) / 2 + 1) * POINT_PARTS) + 1 : BINS;
        const [mass, moment] = [masses[to] - masses[from], moments[to] - moments[from]];
        error += centroid * (centroid * mass - 2 * moment);
        if (index !== pinned) next[index] = mass > 0 ? Math.max(-1, Math.min(1, moment / mass)) : drawn();
        moved = Math.max(moved, Math.abs(next[index] - centroid));
        from = to;
      }
      if (moved < SETTLED || iteration === MOST_ITERATIONS) return { centroids, error };
      centroids = next.sort();
    }
  };
  // Random starts crowd the peak and stall there, so the first run spaces its points by the cube root of the density,
  // which is the optimum for many points (Panter and Dite, 1951).
  const spacing = runningSums((bin) => Math.cbrt(histogram[bin]));
  const spaced = (index: number): number => quantileOf(spacing, (index + 0.5) / count);
  const results = Array.from({ length: runs }, (_, run) => cluster(run === 0 ? spaced : drawn));
  return leastBy(results, ({ error }) => error).centroids;
}
