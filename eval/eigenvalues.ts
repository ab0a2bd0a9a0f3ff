// Householder reduction, then QR steps with Wilkinson's shift (Golub and Van Loan, Matrix Computations, section 8.3).
import { addFour, dot, type Matrix } from './matrix.js';

const MOST_STEPS_PER_VALUE = 60;

interface Tridiagonal {
  readonly diagonal: Float64Array;
  /** `beside[i]` joins `i - 1` and `i`. */
  readonly beside: Float64Array;
}

/** Where the scalar loop takes over a row: whole groups of four rows go together up to their diagonal block. */
function firstUngrouped(row: number, size: number): number {
  return (row | 3) < size ? row & ~3 : 0;
}

/** A·v, for the leading `v.length` rows and columns. */
function symmetricProduct({ columns: n, data }: Matrix, v: Float64Array): Float64Array {
  const size = v.length;
  const w = new Float64Array(size);
  for (let i = 0; i + 3 < size; i += 4) {
    // biome-ignore format: one of each for the four rows
    const v0 = v[i], v1 = v[i + 1], v2 = v[i + 2], v3 = v[i + 3];
    // biome-ignore format: likewise
    let s0 = 0, s1 = 0, s2 = 0, s3 = 0;
    for (let j = 0, at = i * n; j < i; j++, at++) {
      // biome-ignore format: likewise
      const a = data[at], b = data[at + n], c = data[at + 2 * n], d = data[at + 3 * n];
      const vj = v[j];
      s0 += a * vj;
      s1 += b * vj;
      s2 += c * vj;
      s3 += d * vj;
      w[j] += a * v0 + b * v1 + (c * v2 + d * v3);
    }
    addFour(w, i, s0, s1, s2, s3);
  }
  for (let i = 0; i < size; i++) {
    for (let j = firstUngrouped(i, size); j < i; j++) {
      w[i] += data[i * n + j] * v[j];
      w[j] += data[i * n + j] * v[i];
    }
    w[i] += data[i * n + i] * v[i];
  }
  return w;
}

/** Subtracts v·wᵀ + w·vᵀ. */
function subtractRankTwo({ columns: n, data }: Matrix, v: Float64Array, w: Float64Array): void {
  const size = v.length;
  for (let i = 0; i + 3 < size; i += 4) {
    // biome-ignore format: one of each for the four rows
    const v0 = v[i], v1 = v[i + 1], v2 = v[i + 2], v3 = v[i + 3],
          w0 = w[i], w1 = w[i + 1], w2 = w[i + 2], w3 = w[i + 3];
    for (let j = 0, at = i * n; j < i; j++, at++) {
      const vj = v[j];
      const wj = w[j];
      data[at] -= v0 * wj + w0 * vj;
      data[at + n] -= v1 * wj + w1 * vj;
      data[at + 2 * n] -= v2 * wj + w2 * vj;
      data[at + 3 * n] -= v3 * wj + w3 * vj;
    }
  }
  for (let i = 0; i < size; i++) {
    for (let j = firstUngrouped(i, size); j <= i; j++) data[i * n + j] -= v[i] * w[j] + w[i] * v[j];
  }
}

/** Replaces the leading `v.length` rows and columns A by H·A·H, where H = I − v·vᵀ. */
function reflect(matrix: Matrix, v: Float64Array): void {
  const w = symmetricProduct(matrix, v);
  const half = dot(v, 0, w, 0, v.length) / 2;
  for (let i = 0; i < v.length; i++) w[i] -= half * v[i];
  subtractRankTwo(matrix, v, w);
}

function tridiagonalize(matrix: Matrix): Tridiagonal {
  const { rows: n, data } = matrix;
  const beside = new Float64Array(n);
  for (let i = n - 1; i > 0; i--) {
    const v = data.slice(i * n, i * n + i);
    const norm = Math.sqrt(dot(v, 0, v, 0, i));
    if (norm === 0) continue;
    beside[i] = v[i - 1] > 0 ? -norm : norm;
    v[i - 1] -= beside[i];
    const scale = 1 / (Math.sqrt(norm) * Math.sqrt(Math.abs(v[i - 1])));
    for (let j = 0; j < i; j++) v[j] *= scale;
    reflect(matrix, v);
  }
  return { diagonal: beside.map((_, i) => data[i * (n + 1)]), beside };
}

/** One implicit QR step on the block from `first` to `last`, which chases a bulge down the diagonal. */
function stepQr({ diagonal: d, beside: e }: Tridiagonal, first: number, last: number): void {
  const gap = (d[last - 1] - d[last]) / 2;
  const shift = d[last] - e[last] * (e[last] / (gap + (gap < 0 ? -1 : 1) * Math.hypot(gap, e[last])));
  let x = d[first] - shift;
  let bulge = e[first + 1];
  for (let k = first; k < last; k++) {
    const length = Math.hypot(x, bulge);
    const c = length === 0 ? 1 : x / length;
    const s = length === 0 ? 0 : bulge / length;
    if (k > first) e[k] = length;
    const turn = (d[k + 1] - d[k]) * s + 2 * c * e[k + 1];
    d[k] += s * turn;
    d[k + 1] -= s * turn;
    x = c * turn - e[k + 1];
    e[k + 1] = x;
    if (k + 1 < last) {
      bulge = s * e[k + 2];
      e[k + 2] *= c;
    }
  }
}

/** The eigenvalues, ascending, of a symmetric matrix given by its lower triangle, which is overwritten. */
export function symmetricEigenvalues(matrix: Matrix): Float64Array {
  const reduced = tridiagonalize(matrix);
  const { diagonal, beside } = reduced;
  const largest = diagonal.reduce((most, value, i) => Math.max(most, Math.abs(value) + Math.abs(beside[i])), 0);
  const isCoupled = (i: number): boolean => Math.abs(beside[i]) > Number.EPSILON * largest;
  for (let last = matrix.rows - 1; last > 0; last--) {
    for (let steps = 0; isCoupled(last); steps++) {
      if (steps === MOST_STEPS_PER_VALUE) throw new Error('the eigenvalues did not converge');
      let first = last - 1;
      while (first > 0 && isCoupled(first)) first--;
      stepQr(reduced, first, last);
    }
  }
  return diagonal.sort();
}
