import { copyInto } from '../elementwise.js';
import { dense } from '../layout.js';
import { scope } from '../memory.js';
import { floatProduct, packFloats } from '../product.js';
import { matmul } from '../spatial/convolve.js';
import { POINTWISE } from '../spatial/window.js';
import { Tensor } from '../tensor.js';

const GRAM_BAND = 384;
const CHOLESKY_PANEL = 64;

function block(matrix: Tensor, row: number, rows: number, column: number, columns: number): Tensor {
  return matrix.narrow(0, row, rows).narrow(1, column, columns);
}

/** Adds xᵀx to `gram`. Only its lower triangle is kept up to date, which halves the work. */
export function addGram(gram: Tensor, x: Tensor): void {
  scope(() => {
    const transposed = x.permute([1, 0]);
    const [left, right] = [dense(transposed), packFloats(transposed)];
    for (let start = 0; start < right.columns; start += GRAM_BAND) {
      const end = Math.min(right.columns, start + GRAM_BAND);
      const band = block(gram, start, end - start, 0, end);
      floatProduct(left.narrow(0, start, end - start), { ...right, columns: end }, POINTWISE, { residual: band }, band);
    }
  });
}

/** Factors a small block in float64. Returns the factor and its inverse, or undefined for a pivot that is not positive. */
function factorSmall(matrix: Tensor): [factor: Tensor, inverse: Tensor] | undefined {
  const n = matrix.length(0);
  const [factor, inverse] = [new Float64Array(n * n), new Float64Array(n * n)];
  for (let i = 0; i < n; i++) {
    for (let j = 0; j <= i; j++) {
      let rest = matrix.data[i * matrix.strides[0] + j];
      for (let k = 0; k < j; k++) rest -= factor[i * n + k] * factor[j * n + k];
      if (i === j && !(rest > 0)) return undefined;
      factor[i * n + j] = i === j ? Math.sqrt(rest) : rest / factor[j * n + j];
    }
    for (let j = 0; j <= i; j++) {
      let rest = i === j ? 1 : 0;
      for (let k = j; k < i; k++) rest -= factor[i * n + k] * inverse[k * n + j];
      inverse[i * n + j] = rest / factor[i * n + i];
    }
  }
  return [Tensor.of(factor, [n, n]), Tensor.of(inverse, [n, n])];
}

/**
 * Overwrites the lower triangle of a dense symmetric matrix with its Cholesky factor, a panel of columns at a time.
 * Returns false if the matrix is not positive definite to float32 precision.
 */
export function choleskyInPlace(matrix: Tensor): boolean {
  const n = matrix.length(0);
  for (let start = 0; start < n; start += CHOLESKY_PANEL) {
    const width = Math.min(CHOLESKY_PANEL, n - start);
    const factored = scope(() => {
      const panel = block(matrix, start, n - start, start, width);
      if (start > 0) {
        const done = block(matrix, start, n - start, 0, start);
        const minus = Tensor.of(new Float32Array(width).fill(-1));
        floatProduct(done, packFloats(done.narrow(0, 0, width)), POINTWISE, { gate: minus, residual: panel }, panel);
      }
      const small = factorSmall(panel.narrow(0, 0, width));
      if (!small) return false;
      copyInto(panel, matmul(panel, small[1].permute([1, 0])));
      copyInto(panel.narrow(0, 0, width), small[0]);
      return true;
    });
    if (!factored) return false;
  }
  return true;
}
