import test from 'ava';
import { CholeskyDecomposition, Matrix } from 'ml-matrix';
import { addGram, choleskyInPlace } from '../../tensor/linalg/gram.js';
import { Tensor } from '../../tensor/tensor.js';
import { randomTensor, relativeError } from '../numbers.js';

const lower = (values, n) => Array.from(values).filter((_, index) => index % n <= index / n);

test('the Gram matrix and its Cholesky factor match ml-matrix', (t) => {
  for (const n of [1, 64, 401]) {
    const x = randomTensor([2 * n + 4, n], n);
    const rows = Matrix.from1DArray(2 * n + 4, n, x.data);
    const expected = rows.transpose().mmul(rows);
    const gram = Tensor.zeros([n, n]);
    addGram(gram, x.narrow(0, 0, 3));
    addGram(gram, x.narrow(0, 3, 2 * n + 1));
    t.true(relativeError(lower(gram.data, n), lower(expected.to1DArray(), n)) < 1e-5);
    t.true(choleskyInPlace(gram));
    t.true(
      relativeError(
        lower(gram.data, n),
        lower(new CholeskyDecomposition(expected).lowerTriangularMatrix.to1DArray(), n),
      ) < 1e-5,
    );
  }
});

test('an indefinite matrix is reported', (t) => {
  t.false(choleskyInPlace(Tensor.of([1, 2, 2, 1], [2, 2])));
});
