// Householder reduction, then QR steps with Wilkinson's shift (Golub and Van Loan, Matrix Computations, section 8.3).
import { native } from '../kernels/runtime.js';
import { dot, type Matrix } from './matrix.js';

const MOST_STEPS_PER_VALUE = 60;

interface Tridiagonal {
  readonly diagonal: Float64Array;
  /** `beside[i]` joins `i - 1` and `i`. */
  readonly beside: Float64Array;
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
    native().reflect({ size: i, stride: n }, v, data);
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
