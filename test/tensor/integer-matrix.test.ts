import test from 'ava';
import fc from 'fast-check';
import {
  codesOf,
  dequantize,
  fitGrid,
  fromCodes,
  roundToGrid,
  sliceChannels,
} from '../../tensor/quantized/integer-matrix.js';
import { between, forAll, onEveryKernel, randomTensor, seeds } from '../numbers.js';

const grids = fc
  .record({
    rows: between(1, 70),
    taps: fc.constantFrom(1, 9),
    channels: between(1, 100),
    groupSize: fc.constantFrom(0, 4, 32, 64),
    bits: between(2, 8),
  })
  .filter(({ bits, groupSize }) => bits < 8 || groupSize === 0);
const weightsFor = ({ rows, taps, channels }, seed) =>
  randomTensor([rows * taps * channels], seed).data.map((w) => w ** 3);
const rounded = (weights, grid, search) => dequantize(roundToGrid(weights, grid, fitGrid(weights, grid, search)));
const squaredError = (a, b) => a.reduce((sum, value, index) => sum + (value - b[index]) ** 2, 0);

test('codes are stored at their true size and come back unchanged', (t) => {
  forAll(
    fc.tuple(between(2, 8), fc.int8Array({ minLength: 1, maxLength: 70 })),
    ([bits, bytes]) => {
      const codes = bytes.map((byte) => byte >> (8 - bits));
      const grid = { rows: 1, taps: 1, channels: codes.length, groupSize: 0, bits };
      const matrix = fromCodes(codes, grid, { scales: Float32Array.of(1), multipliers: new Int8Array(0) });
      t.is(matrix.stream.length, Math.ceil((codes.length * bits) / 8));
      t.deepEqual([...dequantize(matrix)], [...codes]);
      t.deepEqual(codesOf(matrix), codes);
    },
    200,
  );
});

test('plain rounding clips nothing, and a step is at most one row unit above its ideal', (t) => {
  forAll(fc.tuple(grids, seeds), ([grid, seed]) => {
    const weights = weightsFor(grid, seed);
    const { scales } = fitGrid(weights, grid);
    const decoded = onEveryKernel(() => rounded(weights, grid, false));
    const [depth, highest] = [grid.taps * grid.channels, 2 ** (grid.bits - 1) - 1];
    const [span, size] = grid.groupSize ? [grid.channels, grid.groupSize] : [depth, depth];
    let worst = 0;
    for (let line = 0; line < weights.length; line += span) {
      for (let start = line; start < line + span; start += size) {
        const group = weights.subarray(start, Math.min(start + size, line + span));
        const step =
          Math.max(...group.map(Math.abs)) / highest + (grid.groupSize ? scales[Math.floor(start / depth)] : 0);
        worst = Math.max(worst, ...group.map((weight, index) => Math.abs(weight - decoded[start + index]) / step));
      }
    }
    t.true(worst <= 0.502);
  });
});

test('the search is never worse than plain rounding, and clearly better on Gaussian weights', (t) => {
  forAll(
    fc.tuple(grids, seeds),
    ([grid, seed]) => {
      const weights = weightsFor(grid, seed);
      const searched = onEveryKernel(() => rounded(weights, grid, true));
      t.true(squaredError(searched, weights) <= 1.001 * squaredError(rounded(weights, grid, false), weights) + 1e-9);
    },
    25,
  );
  // The best uniform 16-level grid for a unit Gaussian has a mean squared error of 0.01154 (Max, 1960).
  const weights = randomTensor([64 * 1024], 1).data;
  const error = (groupSize) =>
    squaredError(rounded(weights, { rows: 64, taps: 1, channels: 1024, groupSize, bits: 4 }, true), weights) /
    weights.length;
  t.true(error(0) < 0.012);
  t.true(error(64) < 0.009);
});

test('a row of zeros decodes to zeros', (t) => {
  t.true(
    rounded(new Float32Array(8), { rows: 1, taps: 1, channels: 8, groupSize: 4, bits: 4 }, true).every((w) => w === 0),
  );
});

test('slices of the channels hold the same weights, wherever they cut the groups', (t) => {
  forAll(fc.tuple(grids, between(1, 20), seeds), ([wide, quads, seed]) => {
    const [grid, size] = [{ ...wide, rows: 1 + (wide.rows % 5) }, 4 * quads];
    const weights = weightsFor(grid, seed);
    const matrix = roundToGrid(weights, grid, fitGrid(weights, grid));
    const [whole, slices] = [dequantize(matrix), sliceChannels(matrix, size)];
    t.is(slices.length, Math.ceil(grid.channels / size));
    for (const [index, slice] of slices.entries()) {
      t.deepEqual(
        dequantize(slice),
        whole.filter((_, at) => Math.floor((at % grid.channels) / size) === index),
      );
    }
  });
});
