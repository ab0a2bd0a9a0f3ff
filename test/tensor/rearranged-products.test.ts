// The convolutions that take fewer multiplications, against the plain sum in float64.
import test from 'ava';
import fc from 'fast-check';
import { gated } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { allocate, discardPages, dropIdleMemory, growing, scope } from '../../tensor/memory.js';
import { packFloats } from '../../tensor/product.js';
import { applyPrologue, quantizeActivations } from '../../tensor/prologue.js';
import { dequantize, fitGrid, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { packPhases, subpixelProduct } from '../../tensor/quantized/subpixel.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import { winogradProduct } from '../../tensor/spatial/winograd.js';
import { Tensor } from '../../tensor/tensor.js';
import { between, forAll, onEveryKernel, randomTensor, relativeError, seeds } from '../numbers.js';
import { ACTIVATIONS, convolve } from './reference.js';

const SAME = squareWindow(3, 1, 1);

test('Winograd’s convolution matches the plain sum, with its prologue and its epilogue', (t) => {
  const sizes = fc.tuple(between(1, 2), between(1, 7), fc.oneof(between(1, 9), between(33, 38)), between(1, 2));
  const prologues = fc.record({
    norm: fc.constantFrom(undefined, { epsilon: 1e-5 }, { groups: 4, epsilon: 1e-5 }),
    activation: fc.constantFrom('none', 'silu'),
    upsample: between(1, 3),
  });
  forAll(
    fc.tuple(sizes, prologues, fc.oneof(between(1, 20), fc.constant(70)), seeds),
    ([[batch, height, width, panels], prologue, columns, seed]) => {
      const channels = 16 * panels;
      const x = randomTensor([batch, height, width, channels], seed);
      const weight = randomTensor([columns, 9 * channels], seed + 1);
      const gain = randomTensor([channels], seed + 2);
      const before = { ...prologue, norm: prologue.norm && { ...prologue.norm, gain, bias: gain } };
      const staged = applyPrologue(x, before);
      const [bias, residual] = [
        randomTensor([columns], seed + 3),
        randomTensor(staged.shape.with(3, columns), seed + 4),
      ];
      const actual = onEveryKernel(
        () => winogradProduct(x, before, packFloats(weight), { bias, activation: 'relu', residual }).data,
      );
      const sums = convolve(staged, weight.data, SAME);
      const expected = sums.map((sum, at) => Math.max(0, sum + bias.data[at % columns]) + residual.data[at]);
      t.true(relativeError(actual, expected, Math.sqrt(9 * channels)) < 3e-5);
    },
    20,
  );
});

test('four 2×2 products of the small image match a 3×3 one of the doubled image', (t) => {
  forAll(
    fc.tuple(between(1, 2), between(1, 6), between(1, 9), between(1, 40), between(1, 70), fc.constantFrom(4, 8), seeds),
    ([batch, height, width, channels, rows, bits, seed]) => {
      const [x, bias] = [randomTensor([batch, height, width, channels], seed), randomTensor([rows], seed + 1)];
      const [{ data }, grid] = [
        randomTensor([rows, 9 * channels], seed + 2),
        { rows, taps: 9, channels, groupSize: 0, bits },
      ];
      const matrix = roundToGrid(data, grid, fitGrid(data, grid));
      const actual = onEveryKernel(
        () => subpixelProduct(quantizeActivations(x, {}, SAME, 8), packPhases(matrix), { bias }).data,
      );
      const weight = Tensor.of(dequantize(matrix), [rows, 9 * channels]);
      const expected = convolve(applyPrologue(x, { upsample: 2 }), weight.data, SAME).map(
        (sum, at) => sum + bias.data[at % rows],
      );
      t.true(relativeError(actual, expected) < 0.025);
    },
    20,
  );
});

test('a gate multiplies a value by its activation', (t) => {
  const [value, gate] = randomTensor([5, 42], 1).chunk(2);
  const expected = Float64Array.from(toArray(gate), (each, at) => ACTIVATIONS.gelu(each) * toArray(value)[at]);
  t.true(
    relativeError(
      onEveryKernel(() => toArray(gated('gelu', gate, value))),
      expected,
    ) < 1e-6,
  );
});

test('discarding a view’s pages leaves the memory around it alone', (t) => {
  const whole = new Float32Array(2 ** 23).fill(1);
  const [first, end] = [1001, 2 ** 23 - 1003];
  discardPages({ data: whole.subarray(first, end) });
  t.true([...whole.subarray(0, first), ...whole.subarray(end)].every((value) => value === 1));
  t.is(whole[2 ** 22], process.platform === 'linux' ? 0 : 1);
});

test('work whose tensors grow settles in its largest blocks', (t) => {
  const bufferOf = (bytes: number) => scope(() => allocate(Uint8Array, bytes).buffer);
  dropIdleMemory();
  const [small, large] = growing(() => [bufferOf(2 ** 24), bufferOf(2 ** 25)]);
  t.true(growing(() => bufferOf(2 ** 24)) === large);
  t.false([small, large].includes(bufferOf(2 ** 24)));
});
