import test from 'ava';
import fc from 'fast-check';
import { resample } from '../../tensor/spatial/resample.js';
import { Tensor } from '../../tensor/tensor.js';
import { between, forAll, randomTensor, relativeError, seeds } from '../numbers.js';

const tap = fc.tuple(between(0, 99), fc.constantFrom(-0.75, 0.3, 1, 2.5));
const rows = fc.array(fc.array(tap, { minLength: 1, maxLength: 4 }), { minLength: 1, maxLength: 9 });

test('resampling gives the weighted sums, over short runs and long ones', (t) => {
  const shapes = fc.tuple(between(1, 3), between(1, 7), fc.constantFrom(1, 5, 1024, 1031));
  forAll(fc.tuple(shapes, rows, seeds), ([[outer, length, inner], drawn, seed]) => {
    const positions = drawn.map((taps) => taps.map(([position, weight]) => [position % length, weight]));
    const x = randomTensor([outer, length, inner], seed);
    const expected = Array.from({ length: outer * positions.length * inner }, (_, index) => {
      const [row, at] = [Math.floor(index / inner), index % inner];
      const first = Math.floor(row / positions.length) * length;
      const terms = positions[row % positions.length].map(
        ([from, weight]) => weight * x.data[(first + from) * inner + at],
      );
      return terms.reduce((sum, term) => sum + term);
    });
    const out = resample(x, 1, positions);
    t.deepEqual(out.shape, [outer, positions.length, inner]);
    t.true(relativeError(out.data, expected) < 1e-6);
  });
});

test('gathering long rows of a mask keeps its infinities to themselves', (t) => {
  const mask = Tensor.of(new Float32Array(2 * 2048).fill(-Infinity, 2048), [2, 2048]);
  const { data } = resample(mask, 0, [[[1, 1]], [[0, 1]]]);
  t.deepEqual(data, new Float32Array(2 * 2048).fill(-Infinity, 0, 2048));
});

test('a position outside the axis is refused', (t) => {
  t.throws(() => resample(Tensor.zeros([2, 3]), 1, [[[3, 1]]]), { message: 'no index 3 in an axis of 3' });
});
