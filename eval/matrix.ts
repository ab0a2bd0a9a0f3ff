// Float64 linear algebra for the Fréchet distance. The native kernels are float32, which is too coarse for it.

/** Row-major. */
export interface Matrix {
  readonly rows: number;
  readonly columns: number;
  readonly data: Float64Array;
}

/** Rows of the right operand that stay in cache together. */
const PANEL_ROWS = 32;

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

/** Two rows of `a` by four of `b`, so that each value loaded serves several sums. */
function addTile(out: Matrix, a: Matrix, b: Matrix, i: number, j: number, from: number): void {
  const { columns: n, data: left } = a;
  const right = b.data;
  // biome-ignore format: the sums are laid out as the tile is
  let s0 = 0, s1 = 0, s2 = 0, s3 = 0,
      t0 = 0, t1 = 0, t2 = 0, t3 = 0;
  for (let p = i * n + from, q = j * n + from, end = i * n + n; p < end; p++, q++) {
    const x = left[p];
    const y = left[p + n];
    let z = right[q];
    s0 += x * z;
    t0 += y * z;
    z = right[q + n];
    s1 += x * z;
    t1 += y * z;
    z = right[q + 2 * n];
    s2 += x * z;
    t2 += y * z;
    z = right[q + 3 * n];
    s3 += x * z;
    t3 += y * z;
  }
  addFour(out.data, i * out.columns + j, s0, s1, s2, s3);
  addFour(out.data, (i + 1) * out.columns + j, t0, t1, t2, t3);
}

export function addFour(data: Float64Array, at: number, a: number, b: number, c: number, d: number): void {
  data[at] += a;
  data[at + 1] += b;
  data[at + 2] += c;
  data[at + 3] += d;
}

function addProduct(out: Matrix, a: Matrix, b: Matrix, saving: 'symmetric' | 'triangular'): void {
  const n = a.columns;
  for (let panel = 0; panel < b.rows; panel += PANEL_ROWS) {
    const end = Math.min(b.rows, panel + PANEL_ROWS);
    for (let i = saving === 'symmetric' ? panel : 0; i < a.rows; i += 2) {
      const from = saving === 'triangular' ? i : 0;
      let j = panel;
      if (i + 1 < a.rows) for (; j + 4 <= end; j += 4) addTile(out, a, b, i, j, from);
      for (; j < end; j++) {
        for (let row = i; row < Math.min(i + 2, a.rows); row++) {
          out.data[row * out.columns + j] += dot(a.data, row * n + from, b.data, j * n + from, n - from);
        }
      }
    }
  }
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
