// The leading singular directions of a matrix, by subspace iteration (Halko, Martinsson and Tropp, 2011). It costs a few
// thin products, where a full decomposition of a large layer would take minutes.
import { EigenvalueDecomposition, Matrix } from 'ml-matrix';
import { lasting, toArray, transposed } from '../layout.js';
import { scope } from '../memory.js';
import { Generator } from '../random.js';
import { matmul } from '../spatial/convolve.js';
import { Tensor } from '../tensor.js';

const SPARE_DIRECTIONS = 8;
/** Below this share of the largest, an eigenvalue of a float32 Gram matrix is mostly rounding error. */
const NOISE_FLOOR = 1e-6;
/** Each lifts the directions below the floor a thousandfold, so two reach down to the precision of a float32. */
const MOST_LIFTS = 2;

export interface TruncatedSvd {
  /** [rows, rank], orthonormal. Columns beyond the matrix's own rank may be zero. */
  readonly left: Tensor;
  /** [rank, columns]: the right singular vectors, each times its singular value, largest first. */
  readonly right: Tensor;
  /** Pass it as `start` for a similar matrix, which then needs fewer iterations. */
  readonly basis: Tensor;
}

/** The squared singular values of `tall`, largest first, and what turns its columns into those directions. */
function spectrumOf(tall: Tensor): { squares: number[]; mixing(scales?: readonly number[]): Tensor } {
  const size = tall.length(1);
  const gram = Matrix.from1DArray(size, size, toArray(matmul(transposed(tall), tall)));
  const { realEigenvalues, eigenvectorMatrix } = new EigenvalueDecomposition(gram, { assumeSymmetric: true });
  const vectors = eigenvectorMatrix.flipRows().to1DArray();
  return {
    squares: realEigenvalues.toReversed(),
    mixing: (scales) =>
      Tensor.of(
        vectors.map((value, at) => value * (scales?.[at % size] ?? 1)),
        [size, size],
      ),
  };
}

function orthonormal(tall: Tensor, lifts = MOST_LIFTS): Tensor {
  const { squares, mixing } = spectrumOf(tall);
  const floor = NOISE_FLOOR * squares[0];
  const again = lifts > 0 && floor > 0 && squares.some((square) => square <= floor);
  const scales = squares.map((square) => (square > floor ? square ** -0.5 : again ? floor ** -0.5 : 0));
  const mixed = matmul(tall, mixing(scales));
  return again ? orthonormal(mixed, lifts - 1) : mixed;
}

export function truncatedSvd(matrix: Tensor, rank: number, iterations = 4, start?: Tensor): TruncatedSvd {
  const [rows, columns] = matrix.shape;
  const size = Math.min(rows, columns, rank + SPARE_DIRECTIONS);
  return scope(() => {
    // Mᵀ·basis as a transposed product, so that the large matrix is never copied into another order.
    const back = (basis: Tensor): Tensor => transposed(matmul(transposed(basis), matrix));
    let directions = start
      ? orthonormal(back(start))
      : Tensor.of(new Generator(0).normal(columns * size), [columns, size]);
    let basis = orthonormal(matmul(matrix, directions));
    for (let iteration = 1; iteration < iterations; iteration++) {
      directions = orthonormal(back(basis));
      basis = orthonormal(matmul(matrix, directions));
    }
    basis = orthonormal(basis);
    const projected = back(basis);
    // The first turn sets the strong directions apart, whose rounding errors would drown the weak ones.
    const rough = spectrumOf(projected).mixing();
    const leading = matmul(rough, spectrumOf(matmul(projected, rough)).mixing()).narrow(1, 0, Math.min(rank, size));
    return {
      left: lasting(matmul(basis, leading)),
      right: lasting(transposed(matmul(projected, leading))),
      basis: lasting(basis),
    };
  });
}
