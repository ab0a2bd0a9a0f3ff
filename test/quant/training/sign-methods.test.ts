// The checks of R2Q and Fairy2i, which both round to signs again and again.

import test from 'ava';
import fc from 'fast-check';
import { snapPhases } from '../../../quant/methods/fairy2i.js';
import { residualSigns } from '../../../quant/methods/r2q.js';
import { merge, phaseValues, split } from '../../../quant/weights/phases.js';
import { toArray } from '../../../tensor/layout.js';
import { Tensor } from '../../../tensor/tensor.js';
import { between, forAll, randomTensor, seeds } from '../../numbers.js';
import { definitionOf, squaredDistance, squares } from '../one-layer.js';
import { floats, gridFor, HALF, randomRow, rounded, rowOf, slopes } from './low-bit-support.js';
import { near } from './support.js';

const planes = (weights, bits = 2) => residualSigns(floats(weights), gridFor(1, weights.length, bits)).values;

test('r2q binarizes a group and then what is left, and 0 counts as positive', (t) => {
  near(t, planes([0.9, -0.1, 0.3, -0.7], 1), [0.5, -0.5, 0.5, -0.5]);
  near(t, planes([0.9, -0.1, 0.3, -0.7]), [0.8, -0.2, 0.2, -0.8], HALF);
  near(t, planes([8, 0, 0, 0]), [5, -1, -1, -1]);
});

test("each of r2q's planes takes the square of its scale off the error, and gradients pass unchanged", (t) => {
  forAll(fc.tuple(between(1, 200), seeds), ([length, seed]) => {
    const weights = randomRow(length, seed);
    const [first, both] = [planes(weights, 1), planes(weights)];
    const taken = squares(first) + squaredDistance(both, first);
    near(t, squaredDistance(weights, both) / length, (squares(weights) - taken) / length, 4 * HALF);
  });
  t.deepEqual(slopes(rounded('r2q', rowOf([8, 0, 0, 1]), 2).form(), [1, 2, 3, 4]), [[1, 2, 3, 4]]);
});

test('on normal weights, r2q and fairy2i have the errors of repeated binarization', (t) => {
  const weights = randomRow(256 * 256, 3);
  const [first, both] = [planes(weights, 1), planes(weights)];
  near(t, [Math.abs(first[0]), Math.abs(both[0] - first[0])], [0.7979, 0.4826], 0.006);
  const errorOf = (values) => squaredDistance(values, weights) / weights.length;
  near(t, [first, both].map(errorOf), [0.3634, 0.1305], 0.005);
  const snapped = [1, 2, 3].map((bits) => rounded('fairy2i', definitionOf(256, 256, { weight: weights }), bits).values);
  near(t, snapped.map(errorOf), [0.363, 0.13, 0.058], 0.005);
});

test('fairy2i rewrites a real matrix as U·x + W·conj(x)', (t) => {
  const [realU, realW, imaginaryU, imaginaryW] = toArray(split(Tensor.of([1, 2, 3, 4]), gridFor(2, 2, 1), 1));
  t.deepEqual([realU, imaginaryU, realW, imaginaryW], [2.5, 0.5, -1.5, 2.5]);
  t.is(realU * 5 - imaginaryU * 6 + realW * 5 + imaginaryW * 6, 17);
  t.is(realU * 6 + imaginaryU * 5 - realW * 6 + imaginaryW * 5, 39);
  const form = rounded('fairy2i', definitionOf(2, 2), 2).form();
  t.deepEqual(slopes(form, [1, 2, 4, 8]), [[1 + 8, 1 - 8, 4 - 2, 2 + 4]]);
});

test('the rewriting loses nothing and halves the energy, at odd sizes and in fused layers too', (t) => {
  forAll(fc.tuple(between(1, 3), between(1, 7), between(1, 3), between(1, 7), seeds), (sizes) => {
    const [fused, rows, taps, channels, seed] = sizes;
    const [grid, real] = [{ rows: fused * rows, taps, channels }, randomTensor([fused * rows, taps * channels], seed)];
    const complex = split(real, grid, fused);
    near(t, toArray(merge(complex, grid)), real.data);
    near(t, (2 * squares(toArray(complex))) / squares(real.data), 1);
  });
});

test('fairy2i snaps to the nearest axis, stage by stage, and ties go counter-clockwise', (t) => {
  const complex = Tensor.of([3, -1, 0.5, -1, 1, 0.5, 2, -4], [2, 1, 1, 4]);
  const { codes, scales } = snapPhases(complex, 2);
  t.deepEqual([...codes], [0, 2, 1, 3, 1, 0, 3, 3]);
  t.deepEqual([...scales], [2, 3, 1, 1]);
  const left = (stages) => squaredDistance(complex.data, phaseValues(snapPhases(complex, stages), stages));
  t.deepEqual([squares(complex.data), left(1), left(2)], [32.5, 6.5, 2.5]);
  t.deepEqual([...snapPhases(Tensor.of([1, -1, -1, 1, 0, 1, 1, -1, -1, 0], [2, 1, 1, 5]), 1).codes], [1, 2, 3, 0, 0]);
});
