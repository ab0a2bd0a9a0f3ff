import test from 'ava';
import { CholeskyDecomposition, inverse, Matrix } from 'ml-matrix';
import { channelRanges, InputMoments } from '../../quant/calibration/hessian.js';
import { errorFeedback } from '../../quant/fitting/error-feedback.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { dequantize, fitGrid, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { randomTensor, relativeError } from '../numbers.js';
import { convolve } from '../tensor/reference.js';

const unitSteps = { scales: Float32Array.of(1), multipliers: new Int8Array(0) };

function roundWith(hessian, weights, grid, steps, { damping = 0, reorder = false } = {}) {
  const block = {
    columns: Int32Array.from({ length: hessian.rows }, (_, index) => index),
    gram: Tensor.of(hessian.to1DArray(), [hessian.rows, hessian.rows]),
  };
  return dequantize(roundToGrid(weights, grid, steps, [errorFeedback(block, damping, reorder)]));
}

function outputError(hessian, weights, decoded) {
  const miss = Matrix.from1DArray(
    weights.length / hessian.rows,
    hessian.rows,
    weights.map((w, index) => w - decoded[index]),
  );
  return miss.mmul(hessian).mul(miss).sum();
}

test('the worked example: the second weight makes up for the first', (t) => {
  const [weights, grid] = [Float32Array.of(0.4, 0.4), { rows: 1, taps: 1, channels: 2, groupSize: 0, bits: 4 }];
  const hessian = new Matrix([
    [1, 0.9],
    [0.9, 1],
  ]);
  const decoded = roundWith(hessian, weights, grid, unitSteps);
  t.deepEqual([...decoded], [0, 1]);
  t.is(outputError(hessian, weights, decoded).toFixed(3), '0.088');
  const plain = roundWith(Matrix.eye(2), weights, grid, unitSteps);
  t.deepEqual([...plain], [0, 0]);
  t.is(outputError(hessian, weights, plain).toFixed(3), '0.608');
});

function correlatedCase(rows, n) {
  const x = Matrix.from1DArray(300, n, matmul(randomTensor([300, n], 1), randomTensor([n, n], 2)).data);
  const [weights, grid] = [randomTensor([rows * n], 3).data, { rows, taps: 1, channels: n, groupSize: 0, bits: 4 }];
  return { hessian: x.transpose().mmul(x), weights, grid, steps: fitGrid(weights, grid) };
}

test("the codes are those of the paper's algorithm, which inverts the Hessian", (t) => {
  const [rows, n] = [70, 83];
  const { hessian, weights, grid, steps } = correlatedCase(rows, n);
  const inverted = inverse(
    Matrix.eye(n)
      .mul((0.01 * hessian.trace()) / n)
      .add(hessian),
  );
  const lower = new CholeskyDecomposition(inverted.add(inverted.transpose()).div(2)).lowerTriangularMatrix;
  const expected = Float64Array.from(weights);
  for (let index = 0; index < expected.length; index++) {
    const [j, scale] = [index % n, steps.scales[Math.floor(index / n)]];
    const decoded = scale * Math.max(-8, Math.min(7, Math.round(expected[index] / scale)));
    const error = (expected[index] - decoded) / lower.get(j, j);
    expected[index] = decoded;
    for (let k = j + 1; k < n; k++) expected[index - j + k] -= error * lower.get(k, j);
  }
  t.true(relativeError(roundWith(hessian, weights, grid, steps, { damping: 0.01 }), expected) < 1e-6);
});

test('it beats plain rounding on correlated inputs, in either order', (t) => {
  const { hessian, weights, grid, steps } = correlatedCase(20, 100);
  const plain = outputError(hessian, weights, dequantize(roundToGrid(weights, grid, steps)));
  for (const reorder of [false, true]) {
    t.true(
      outputError(hessian, weights, roundWith(hessian, weights, grid, steps, { damping: 0.01, reorder })) < 0.7 * plain,
    );
  }
});

test('inputs that are always zero, or linearly dependent, do no harm', (t) => {
  const [weights, grid] = [Float32Array.of(0.6, 2.2), { rows: 1, taps: 1, channels: 2, groupSize: 0, bits: 4 }];
  t.deepEqual([...roundWith(Matrix.zeros(2, 2), weights, grid, unitSteps)], [1, 2]);
  t.deepEqual([...roundWith(Matrix.ones(2, 2), weights, grid, unitSteps)], [1, 2]);
});

test("a convolution's moments give the energy of its output", (t) => {
  const window = { ...squareWindow(3, 2, 1), dilation: [1, 2] };
  const [x, definition] = [randomTensor([2, 7, 9, 5], 1), { inputs: 5, window }];
  const moments = new InputMoments(definition, channelRanges(definition, 30), 1);
  moments.add(applyPrologue(x, {}, window.padding));
  t.deepEqual(
    moments.blocks.map(({ columns }) => columns.length),
    [18, 27],
  );
  for (const { columns, gram } of moments.blocks) {
    const weight = randomTensor([45], 2).data.map((w, index) => (columns.includes(index) ? w : 0));
    let energy = 0;
    for (const [i, a] of columns.entries()) {
      for (const [j, b] of columns.entries())
        energy += weight[a] * weight[b] * gram.data[Math.max(i, j) * columns.length + Math.min(i, j)];
    }
    t.true(relativeError([energy], [convolve(x, weight, window).reduce((sum, y) => sum + y * y, 0)]) < 1e-5);
  }
});
