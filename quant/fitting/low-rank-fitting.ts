// What the methods share that fit a low-rank branch to the error that rounding leaves in a layer's output.
import { EigenvalueDecomposition, Matrix } from 'ml-matrix';
import { z } from 'zod';
import type { LayerDefinition } from '../../models/layer.js';
import { binary } from '../../tensor/elementwise.js';
import { lasting, toArray, transposed } from '../../tensor/layout.js';
import { truncatedSvd } from '../../tensor/linalg/svd.js';
import { scope } from '../../tensor/memory.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { tapsOf } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { restoreWeight } from '../layer/input-transform.js';
import type { LayerState } from '../layer/layer-state.js';
import type { LowRank } from '../layer/pooled-low-rank.js';
import type { LayerWeights } from '../weights/format.js';
import { squaredNorm, type Whitener } from './output-metric.js';

const WIDEST_RANK = 32;
const WIDTH_PER_RANK = 16;
const SVD_ITERATIONS = 6;
/** A direction whose eigenvalue is below this share of the largest is rounding error, and is dropped. */
const NOISE_FLOOR = 1e-6;

export const rankSchema = z.int().min(1).max(4096);

/** By default a sixteenth of the layer's narrower side, from `least` up to 32. */
export function rankOf({ inputs, outputs, window }: LayerDefinition, wanted: number | undefined, least = 1): number {
  const side = Math.min(outputs, inputs * tapsOf(window));
  return Math.min(side, wanted ?? Math.max(least, Math.min(WIDEST_RANK, Math.floor(side / WIDTH_PER_RANK))));
}

/** What the integers miss of `weight`, as [outputs, taps * inputs] for the plain input. */
export function missedBy(integers: LayerWeights, state: LayerState, weight: Float32Array): Tensor {
  const { definition } = state;
  const rounded = Tensor.of(restoreWeight(dequantize(integers), definition, state));
  const missed = scope(() => toArray(binary('sub', Tensor.of(weight), rounded)));
  return Tensor.of(missed, [definition.outputs, weight.length / definition.outputs]);
}

/** Of a Gram matrix, in float64. Its diagonal is first made 1, so that a short vector is not taken for a dependent one. */
function pseudoInverse(gram: Tensor): Tensor {
  const [[size], values] = [gram.shape, toArray(gram)];
  const scales = Array.from({ length: size }, (_, at) => values[at * (size + 1)] ** -0.5).map((scale) =>
    Number.isFinite(scale) ? scale : 0,
  );
  const balanced = Matrix.from1DArray(size, size, values).mulRowVector(scales).mulColumnVector(scales);
  const { realEigenvalues, eigenvectorMatrix } = new EigenvalueDecomposition(balanced, { assumeSymmetric: true });
  const floor = NOISE_FLOOR * Math.max(...realEigenvalues);
  const root = eigenvectorMatrix
    .mulRowVector(realEigenvalues.map((value) => (value > floor ? value ** -0.5 : 0)))
    .mulColumnVector(scales);
  return Tensor.of(root.mmul(root.transpose()).to1DArray(), gram.shape);
}

/** The X with the least ‖target − X · basis‖. */
function leastSquares(target: Tensor, basis: Tensor): Tensor {
  return scope(() =>
    lasting(matmul(matmul(target, transposed(basis)), pseudoInverse(matmul(basis, transposed(basis))))),
  );
}

/** The problem of the L and R with the least tr((E − L·R) · H · (E − L·R)ᵀ), for one E. */
export class BranchProblem {
  private readonly whitened: Tensor;

  constructor(
    readonly target: Tensor,
    private readonly whiten: Whitener,
  ) {
    this.whitened = whiten(target);
  }

  errorOf({ left, right }: LowRank): number {
    return scope(() => squaredNorm(binary('sub', this.whitened, matmul(left, this.whiten(right)))));
  }

  /** E · H · Rᵀ · (R · H · Rᵀ)⁻¹ */
  bestLeft(right: Tensor): Tensor {
    return leastSquares(this.whitened, this.whiten(right));
  }

  /** (Lᵀ · L)⁻¹ · Lᵀ · E, in which H cancels. */
  bestRight(left: Tensor): Tensor {
    return lasting(transposed(leastSquares(transposed(this.target), transposed(left))));
  }

  /** The optimum: E projected on the leading eigenvectors of E · H · Eᵀ. */
  solve(rank: number): LowRank {
    const { left } = truncatedSvd(this.whitened, rank, SVD_ITERATIONS);
    return { left, right: this.bestRight(left) };
  }
}
