import test from 'ava';
import { EigenvalueDecomposition, Matrix } from 'ml-matrix';
import { symmetricEigenvalues } from '../../eval/eigenvalues.js';
import { frechetDistance } from '../../eval/frechet.js';
import { type Gaussian, Moments } from '../../eval/moments.js';
import { Generator } from '../../tensor/random.js';
import { assertNear, REFERENCE } from './support.js';

/** The same as `features` in test/reference/metrics.py. */
function features(seed: number, count: number, dimensions: number): Float64Array {
  const noise = new Generator(seed).normal(count * dimensions);
  return Float64Array.from(noise, (value, at) => {
    const column = at % dimensions;
    return (value + 0.3 * seed * noise[at - column]) / (1 + (column % 7)) + 0.1 * seed;
  });
}

function gaussianOf(samples: Float64Array, dimensions: number): Gaussian {
  const moments = new Moments(dimensions);
  moments.add(samples);
  return moments.gaussian();
}

for (const { dimensions, counts, distance } of REFERENCE.frechet) {
  test(`the distance matches SciPy with ${counts.join(' and ')} samples of ${dimensions} dimensions`, (t) => {
    const [a, b] = counts.map((count, index) => gaussianOf(features(index + 1, count, dimensions), dimensions));
    assertNear(t, frechetDistance(a, b), distance, 1e-6);
    assertNear(t, frechetDistance(b, a), distance, 1e-6);
  });
}

test('a set is at no distance from itself, whatever its rank', (t) => {
  for (const count of [2, 20, 300]) {
    const gaussian = gaussianOf(features(1, count, 50), 50);
    const distance = frechetDistance(gaussian, gaussian);
    t.true(distance >= 0 && distance < 1e-9, `${distance}`);
  }
});

test('constant features leave the distance between the means', (t) => {
  t.is(frechetDistance(gaussianOf(new Float64Array(12).fill(1), 3), gaussianOf(new Float64Array(12).fill(3), 3)), 12);
});

test('moments do not depend on batches, and survive a large mean', (t) => {
  const samples = features(1, 300, 5);
  const streamed = new Moments(5);
  for (let start = 0; start < samples.length; start += 35) streamed.add(samples.subarray(start, start + 35));
  const whole = gaussianOf(samples, 5);
  t.deepEqual(streamed.gaussian(), whole);
  const shifted = gaussianOf(
    samples.map((value) => value + 1e7),
    5,
  );
  for (const [at, value] of shifted.covariance.data.entries()) assertNear(t, value, whole.covariance.data[at], 1e-6);
});

test('eigenvalues match ml-matrix, also when they repeat or vanish', (t) => {
  const noise = (rows: number, columns: number): Matrix =>
    Matrix.from1DArray(rows, columns, Array.from(new Generator(rows).normal(rows * columns)));
  const symmetrized = (n: number): Matrix => noise(n, n).add(noise(n, n).transpose());
  const lowRank = noise(30, 3).mmul(noise(30, 3).transpose());
  for (const matrix of [
    ...[1, 2, 3, 41].map(symmetrized),
    lowRank,
    Matrix.eye(6),
    Matrix.zeros(4, 4),
    Matrix.ones(9, 9),
  ]) {
    const { rows, columns } = matrix;
    const found = symmetricEigenvalues({ rows, columns, data: Float64Array.from(matrix.to1DArray()) });
    const expected = new EigenvalueDecomposition(matrix, { assumeSymmetric: true }).realEigenvalues;
    t.true(
      found.every((value, index) => Math.abs(value - expected[index]) < 1e-11),
      `${rows} rows`,
    );
  }
});
