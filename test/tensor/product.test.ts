import test from 'ava';
import fc from 'fast-check';
import { floatProduct, integerProduct, packFloats } from '../../tensor/product.js';
import { applyPrologue, quantizeActivations } from '../../tensor/prologue.js';
import { fromCodes, groupsPerRow, packIntegers } from '../../tensor/quantized/integer-matrix.js';
import { Generator } from '../../tensor/random.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { POINTWISE, squareWindow, tapsOf } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { between, forAll, onEveryKernel, randomTensor, relativeError, seeds } from '../numbers.js';
import { ACTIVATIONS, convolve } from './reference.js';

const pair = (max) => fc.tuple(between(1, max), between(1, max));
const windows = fc.oneof(
  fc.constant(POINTWISE),
  fc.record({
    kernel: pair(3),
    stride: pair(2),
    dilation: pair(2),
    padding: fc.tuple(between(0, 2), between(0, 2), between(0, 2), between(0, 2)),
  }),
);
const shapes = fc.tuple(between(1, 2), between(5, 8), between(5, 8), between(1, 140));

test('float products and their epilogues match plain loops', (t) => {
  const activations = fc.constantFrom(...Object.keys(ACTIVATIONS));
  forAll(
    fc.tuple(shapes, windows, between(1, 90), activations, seeds),
    ([shape, window, columns, activation, seed]) => {
      const x = randomTensor(shape, seed);
      const weight = randomTensor([columns, tapsOf(window) * shape[3]], seed + 1, 0.1);
      const product = (epilogue?) =>
        floatProduct(applyPrologue(x, {}, window.padding), packFloats(weight), window, epilogue);
      const [bias, residual] = [randomTensor([columns], seed + 2), randomTensor(product().shape, seed + 3)];
      const [shift, gate] = [4, 5].map((offset) => randomTensor([shape[0], columns], seed + offset));
      const expected = convolve(x, weight.data, window).map((sum, index, all) => {
        const own = Math.floor((index * shape[0]) / all.length) * columns + (index % columns);
        return (
          ACTIVATIONS[activation](sum + bias.data[index % columns] + shift.data[own]) * gate.data[own] +
          residual.data[index]
        );
      });
      t.true(
        relativeError(
          onEveryKernel(() => product({ bias, shift, gate, residual, activation }).data),
          expected,
        ) < 1e-5,
      );
    },
    40,
  );
});

test('matmul takes transposed views, deep sums and tall inputs', (t) => {
  for (const [m, k, n] of [
    [7, 2500, 70],
    [1500, 9, 70],
    [1, 1, 1],
  ]) {
    const [a, b] = [randomTensor([m, k], 1), randomTensor([n, k], 2)];
    const expected = convolve(Tensor.of(a.data, [1, 1, m, k]), b.data, POINTWISE);
    t.true(
      relativeError(
        onEveryKernel(() => matmul(a, b.permute([1, 0])).data),
        expected,
      ) < 1e-5,
    );
  }
});

/** Integer inputs that span their whole range, so that their codes are the inputs themselves and the scale is 1. */
function exactCase({ shape, window, rows, bits, activationBits, groupSize, seed, style }) {
  const uniform = (count, offset) => new Generator(seed + offset).uniform(count);
  const grid = { rows, taps: tapsOf(window), channels: shape[3], groupSize, bits };
  const [top, half, limit] = [2 ** activationBits - 1, 2 ** (bits - 1), 127 >> (bits - 1)];
  const zero = style === 'random' ? seed % top : 0;
  const x = Tensor.of(
    uniform(
      shape.reduce((a, b) => a * b),
      0,
    ).map((u, index) => {
      if (index % shape[3] === 0 || style !== 'random') return top - zero;
      return index % shape[3] === 1 ? -zero : Math.floor(u * (top + 1)) - zero;
    }),
    shape,
  );
  const codeOf = { random: (u) => Math.floor(u * 2 * half) - half, lowest: () => -half, highest: () => half - 1 }[
    style
  ];
  const codes = Int8Array.from(uniform(rows * grid.taps * grid.channels, 1), codeOf);
  const multipliers = Int8Array.from(uniform(rows * groupsPerRow(grid), 2), (u) =>
    style === 'random' ? Math.round((2 * u - 1) * limit) : seed % 2 ? limit : -limit,
  );
  const weight = Array.from(codes, (code, index) => {
    const group =
      Math.floor(index / grid.channels) * Math.ceil(grid.channels / groupSize) +
      Math.floor((index % grid.channels) / groupSize);
    return code * (groupSize ? multipliers[group] : 1);
  });
  const packed = packIntegers(fromCodes(codes, grid, { scales: new Float32Array(rows).fill(1), multipliers }));
  const actual = onEveryKernel(
    () => integerProduct(quantizeActivations(x, {}, window, activationBits), packed, window).data,
  );
  return relativeError(actual, convolve(x, weight, window).map(Math.fround));
}

test('integer products are exact at every width, bit count and group size', (t) => {
  const cases = fc.record({
    shape: shapes.filter((shape) => shape[3] > 1),
    window: windows,
    rows: between(1, 90),
    bits: between(2, 8),
    activationBits: fc.oneof(fc.constant(8), between(2, 8)),
    groupSize: fc.constantFrom(0, 4, 20, 32, 64, 128),
    seed: seeds,
    style: fc.constantFrom('random', 'random', 'lowest', 'highest'),
  });
  const valid = cases.map((settings) => (settings.bits < 8 ? settings : { ...settings, groupSize: 0 }));
  forAll(valid, (settings) => t.is(exactCase(settings), 0, JSON.stringify(settings)), 120);
});

test('extreme codes never saturate, in one row or many', (t) => {
  for (const style of ['lowest', 'highest']) {
    for (const [bits, activationBits] of [
      [8, 8],
      [7, 8],
      [8, 7],
      [6, 6],
      [5, 8],
      [4, 8],
      [4, 4],
      [3, 8],
      [2, 8],
    ]) {
      const settings = { rows: 17, bits, activationBits, groupSize: bits < 7 ? 1024 : 0, seed: bits, style };
      t.is(exactCase({ ...settings, shape: [1, 1, 1, 4608], window: POINTWISE }), 0);
      t.is(exactCase({ ...settings, shape: [1, 3, 3, 520], window: squareWindow(3, 1, 1) }), 0);
    }
  }
});

test('the deepest sum that fits 32 bits is exact, and a deeper one is refused', (t) => {
  const settings = { window: POINTWISE, rows: 1, bits: 8, activationBits: 8, groupSize: 0, seed: 0, style: 'lowest' };
  t.is(exactCase({ ...settings, shape: [1, 1, 1, 65792] }), 0);
  t.throws(() => exactCase({ ...settings, shape: [1, 1, 1, 65796] }), { message: /overflow/ });
});

test('4-bit weights take half a byte each in memory', (t) => {
  const grid = { rows: 64, taps: 1, channels: 256, groupSize: 64, bits: 4 };
  const steps = { scales: new Float32Array(64), multipliers: new Int8Array(256) };
  t.is(packIntegers(fromCodes(new Int8Array(64 * 256), grid, steps)).data.length, 64 * 128);
});

test('a partial sum joins a product before its activation, in floats and in integers', (t) => {
  forAll(
    fc.tuple(between(1, 15), between(1, 80), seeds),
    ([rows, columns, seed]) => {
      const [x, partial] = [randomTensor([1, rows, 8], seed), randomTensor([1, rows, columns + 3], seed + 1)];
      const [weight, bias] = [randomTensor([columns, 8], seed + 2), randomTensor([columns], seed + 3)];
      const grid = { rows: columns, taps: 1, channels: 8, groupSize: 0, bits: 8 };
      const steps = { scales: new Float32Array(columns).fill(0.1), multipliers: new Int8Array(0) };
      const integers = packIntegers(
        fromCodes(
          Int8Array.from(weight.data, (value) => 10 * value),
          grid,
          steps,
        ),
      );
      for (const multiply of [
        (after) => floatProduct(x, packFloats(weight), POINTWISE, after).data,
        (after) => integerProduct(quantizeActivations(x, {}, POINTWISE, 8), integers, POINTWISE, after).data,
      ]) {
        const expected = multiply({ bias }).map((value, at) =>
          ACTIVATIONS.silu(value + partial.data[at + 3 * Math.floor(at / columns)]),
        );
        const after = { bias, partial: partial.narrow(2, 0, columns), activation: 'silu' };
        t.true(
          relativeError(
            onEveryKernel(() => multiply(after)),
            expected,
            1,
          ) < 1e-5,
        );
      }
    },
    20,
  );
});
