import { symmetricEigenvalues } from './eigenvalues.js';
import { addLowerGram, type Factor, factorSemidefinite, type Matrix, triangularProduct, zeros } from './matrix.js';
import type { Gaussian } from './moments.js';

function transposed({ rank, lower }: Factor, order: readonly number[]): Matrix {
  const n = order.length;
  const out = zeros(rank, n);
  for (const [column, row] of order.entries()) {
    for (let k = 0; k < rank; k++) out.data[k * n + column] = lower.data[row * n + k];
  }
  return out;
}

/**
 * tr √(A·B). With A = P·Pᵀ, B = Q·Qᵀ and C = Pᵀ·Q, the product has the nonzero eigenvalues of the symmetric C·Cᵀ.
 * P is the factor of lower rank, which leaves out the zero eigenvalues, whose rounding errors a root would magnify.
 */
function traceOfRoot(a: Matrix, b: Matrix): number {
  const [p, q] = [a, b].map(factorSemidefinite).sort((x, y) => x.rank - y.rank);
  const gram = zeros(p.rank, p.rank);
  addLowerGram(gram, triangularProduct(transposed(p, p.order), transposed(q, p.order)));
  return symmetricEigenvalues(gram).reduce((sum, value) => sum + Math.sqrt(Math.max(0, value)), 0);
}

/** The squared Fréchet distance between two Gaussians, which is what FID reports (Heusel et al., 2017). */
export function frechetDistance(a: Gaussian, b: Gaussian): number {
  const n = a.mean.length;
  if (b.mean.length !== n) throw new RangeError(`cannot compare ${n} dimensions with ${b.mean.length}`);
  let distance = -2 * traceOfRoot(a.covariance, b.covariance);
  for (let i = 0; i < n; i++) {
    distance += (a.mean[i] - b.mean[i]) ** 2 + a.covariance.data[i * (n + 1)] + b.covariance.data[i * (n + 1)];
  }
  return Math.max(0, distance);
}
