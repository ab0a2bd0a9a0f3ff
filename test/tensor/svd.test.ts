import test from 'ava';
import { Matrix, QrDecomposition, SingularValueDecomposition } from 'ml-matrix';
import { truncatedSvd } from '../../tensor/linalg/svd.js';
import { Tensor } from '../../tensor/tensor.js';
import { onEveryKernel, randomTensor, relativeError } from '../numbers.js';

const matrixOf = ({ shape, data }) => Matrix.from1DArray(shape[0], shape[1], data);
const lengthsOf = (matrix) => matrix.to2DArray().map((row) => Math.hypot(...row));

function withSpectrum(rows, columns, spectrum) {
  const [left, right] = [rows, columns].map(
    (length, seed) => new QrDecomposition(matrixOf(randomTensor([length, spectrum.length], seed))).orthogonalMatrix,
  );
  return Tensor.of(left.mmul(Matrix.diag(spectrum)).mmul(right.transpose()).to1DArray(), [rows, columns]);
}

const falling = (length, ratio) => Array.from({ length }, (_, index) => ratio ** index);

for (const [name, [matrix, rank]] of Object.entries({
  'a tall matrix': [withSpectrum(70, 30, falling(30, 0.8)), 5],
  'a wide matrix': [withSpectrum(25, 90, falling(25, 0.8)), 4],
  'a matrix with one outlier': [withSpectrum(60, 50, [1e4, ...falling(40, 0.8)]), 6],
  'a small matrix, in full': [randomTensor([6, 4], 1), 4],
})) {
  test(`the leading directions of ${name} are those of a full decomposition`, (t) => {
    const { left, right } = truncatedSvd(matrix, rank);
    const { diagonal } = new SingularValueDecomposition(matrixOf(matrix), { autoTranspose: true });
    const shares = lengthsOf(matrixOf(right)).map((length, index) => length / diagonal[index]);
    t.true(relativeError(shares, Array(rank).fill(1)) < 1e-3, `${shares}`);
    t.true(matrixOf(left).transpose().mmul(matrixOf(left)).sub(Matrix.eye(rank)).norm() < 1e-5);
    const remainder = matrixOf(matrix)
      .sub(matrixOf(left).mmul(matrixOf(right)))
      .norm();
    t.true(remainder < 1.001 * Math.hypot(...diagonal.slice(rank)) + 1e-6 * diagonal[0]);
    onEveryKernel(() => truncatedSvd(matrix, rank).right.data);
  });
}

test('a matrix of lower rank comes back whole, and a zero matrix gives zeros', (t) => {
  for (const spectrum of [[3, 2, 1], [5], [0]]) {
    const matrix = withSpectrum(40, 30, spectrum);
    const { left, right } = truncatedSvd(matrix, 6);
    t.true(relativeError(matrixOf(left).mmul(matrixOf(right)).to1DArray(), matrix.data) < 1e-5);
    t.true(relativeError(lengthsOf(matrixOf(right)), [...spectrum, 0, 0, 0, 0, 0].slice(0, 6)) < 1e-5);
    const lengths = lengthsOf(matrixOf(left).transpose());
    t.true(
      lengths.every((length) => Math.min(length, Math.abs(length - 1)) < 1e-5),
      `${lengths}`,
    );
  }
});

test('one iteration from an earlier basis does better than one from nothing', (t) => {
  const matrix = withSpectrum(60, 50, falling(50, 0.97));
  const kept = (start?) => matrixOf(truncatedSvd(matrix, 4, 1, start).right).norm();
  const best = Math.hypot(...falling(4, 0.97));
  t.true(kept(truncatedSvd(matrix, 4, 8).basis) > 0.999 * best && kept() < 0.95 * best);
});
