// Float64 linear algebra for the Fréchet distance. Tensors are float32, which is too coarse for it.

import { SAVINGS } from '../kernels/binding.js';
import { native } from '../kernels/runtime.js';

/** Row-major. */
export interface Matrix {
  readonly rows: number;
  readonly columns: number;
  readonly data: Float64Array;
}

export function zeros(rows: number, columns: number): Matrix {
  return { rows, columns, data: new Float64Array(rows * columns) };
}

export function dot(a: Float64Array, aStart: number, b: Float64Array, bStart: number, length: number): number {
  let even = 0;
  let odd = 0;
  let k = 0;
  for (; k + 1 < length; k += 2) {
    even += a[aStart + k] * b[bStart + k];
    odd += a[aStart + k + 1] * b[bStart + k + 1];
  }
  return even + odd + (k < length ? a[aStart + k] * b[bStart + k] : 0);
}

function addProduct(out: Matrix, a: Matrix, b: Matrix, saving: (typeof SAVINGS)[number]): void {
  const options = { rows: a.rows, columns: b.rows, depth: a.columns, saving: SAVINGS.indexOf(saving) };
  native().doubleProduct(options, a.data, b.data, out.data);
}

/** Adds a·aᵀ to `out`. Only its lower triangle is kept up to date. */
export function addLowerGram(out: Matrix, a: Matrix): void {
  addProduct(out, a, a, 'symmetric');
}

/** u·bᵀ, for an upper triangular `u`. */
export function triangularProduct(u: Matrix, b: Matrix): Matrix {
  const out = zeros(u.rows, b.rows);
  addProduct(out, u, b, 'triangular');
  return out;
}

export interface Factor {
  readonly rank: number;
  /** The pivots, then the other indices. */
  readonly order: readonly number[];
  /** L, with L·Lᵀ the matrix and `rank` columns in use. Its rows, taken in `order`, are lower triangular. */
  readonly lower: Matrix;
}

/** Cholesky with pivoting. It stops where only rounding error is left, so the matrix may be singular. */
export function factorSemidefinite({ rows: n, data }: Matrix): Factor {
  const lower = zeros(n, n);
  const order = Array.from({ length: n }, (_, index) => index);
  const left = Float64Array.from(order, (index) => data[index * (n + 1)]);
  const noise = n * Number.EPSILON * left.reduce((a, b) => Math.max(a, b), 0);
  let rank = 0;
  for (; rank < n; rank++) {
    let best = rank;
    for (let at = rank + 1; at < n; at++) if (left[order[at]] > left[order[best]]) best = at;
    const pivot = order[best];
    if (!(left[pivot] > noise)) break;
    [order[best], order[rank]] = [order[rank], pivot];
    const root = Math.sqrt(left[pivot]);
    lower.data[pivot * n + rank] = root;
    for (let at = rank + 1; at < n; at++) {
      const row = order[at];
      const value = (data[pivot * n + row] - dot(lower.data, row * n, lower.data, pivot * n, rank)) / root;
      lower.data[row * n + rank] = value;
      left[row] -= value * value;
    }
  }
  return { rank, order, lower };
}
