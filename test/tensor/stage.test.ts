import test from 'ava';
import fc from 'fast-check';
import { fitGrid, packIntegers, roundToGrid } from '../../tensor/integer-matrix.js';
import { integerProduct } from '../../tensor/product.js';
import { stage, stageCodes } from '../../tensor/stage.js';
import { Tensor } from '../../tensor/tensor.js';
import { POINTWISE, squareWindow } from '../../tensor/window.js';
import { between, forAll, onEveryKernel, randomTensor, relativeError, seeds } from '../numbers.js';
import { ACTIVATIONS, normalize } from './reference.js';

const cases = fc
  .record({
    shape: fc.tuple(between(1, 3), between(2, 9), between(2, 9)),
    groups: between(1, 4),
    groupWidth: between(3, 20),
    kind: fc.constantFrom('none', 'layer', 'group'),
    affine: fc.boolean(),
    modulated: fc.boolean(),
    activation: fc.constantFrom(...Object.keys(ACTIVATIONS)),
    seed: seeds,
  })
  .map(({ shape, groups, groupWidth, kind, affine, modulated, activation, seed }) => {
    const channels = groups * groupWidth;
    const vector = (rows, offset, wanted) => (wanted ? randomTensor([rows, channels], seed + offset) : undefined);
    const norm = {
      groups: kind === 'group' ? groups : undefined,
      epsilon: 1e-5,
      gain: vector(1, 1, affine),
      bias: vector(1, 2, affine),
    };
    const [scale, shift] = [vector(shape[0], 3, modulated), vector(shape[0], 4, modulated)];
    return {
      x: randomTensor([...shape, channels], seed, 2),
      prologue: { norm: kind === 'none' ? undefined : norm, scale, shift, activation },
    };
  });

/** Reads codes back through a product with the identity. A window with padding gets a grid per sample. */
function decoded(x, prologue, window, bits) {
  const channels = x.length(-1);
  const identity = Float32Array.from({ length: channels ** 2 }, (_, index) => (index % (channels + 1) === 0 ? 1 : 0));
  const grid = { rows: channels, taps: 1, channels, groupSize: 0, bits: 2 };
  const weights = packIntegers(roundToGrid(identity, grid, fitGrid(identity, grid)));
  return integerProduct(stageCodes(x, prologue, window, bits), weights, window).data;
}

test('norms, modulation and activations match plain loops', (t) => {
  forAll(cases, ({ x, prologue }) => {
    t.true(
      relativeError(
        onEveryKernel(() => stage(x, prologue).data),
        normalize(x, prologue),
      ) < 1e-5,
    );
  });
});

test('norms stay accurate beside a large mean', (t) => {
  const x = Tensor.of(
    randomTensor([2 * 40 * 40 * 24], 1).data.map((value) => value + 1000),
    [2, 40, 40, 24],
  );
  for (const groups of [undefined, 4]) {
    const prologue = { norm: { groups, epsilon: 1e-5 } };
    t.true(relativeError(stage(x, prologue).data, normalize(x, prologue)) < 1e-4);
  }
});

test('upsampling repeats pixels, and padding is zero', (t) => {
  const sides = fc.tuple(between(0, 2), between(0, 2), between(0, 2), between(0, 2));
  const shapes = fc.tuple(between(1, 2), between(1, 3), between(1, 40), fc.constantFrom(1, 5, 700));
  forAll(
    fc.tuple(shapes, between(1, 3), sides),
    ([shape, upsample, padding]) => {
      const x = randomTensor(shape, 1);
      const [batch, height, width, channels] = shape;
      const [outH, outW] = [height * upsample + padding[0] + padding[2], width * upsample + padding[1] + padding[3]];
      const expected = Float32Array.from({ length: batch * outH * outW * channels }, (_, index) => {
        const pixel = Math.floor(index / channels);
        const [row, column] = [(Math.floor(pixel / outW) % outH) - padding[0], (pixel % outW) - padding[1]].map((at) =>
          Math.floor(at / upsample),
        );
        if (row < 0 || row >= height || column < 0 || column >= width) return 0;
        return x.data[
          ((Math.floor(pixel / (outH * outW)) * height + row) * width + column) * channels + (index % channels)
        ];
      });
      t.is(
        relativeError(
          onEveryKernel(() => stage(x, { upsample }, padding).data),
          expected,
        ),
        0,
      );
    },
    30,
  );
});

test('codes are within half a step of the floats, on a grid that fits the data', (t) => {
  forAll(
    fc.tuple(cases, fc.boolean(), between(2, 8), between(1, 2)),
    ([{ x, prologue: base }, perRow, bits, upsample]) => {
      const [window, prologue] = [perRow ? POINTWISE : squareWindow(1, 1, 1), { ...base, upsample }];
      const floats = stage(x, prologue, window.padding);
      const values = onEveryKernel(() => decoded(x, prologue, window, bits));
      const span = perRow ? x.length(-1) : floats.size / x.length(0);
      for (let start = 0; start < floats.size; start += span) {
        const run = floats.data.subarray(start, start + span);
        // A sample's range may reach down to the activation's trough, which the data need not touch.
        const low = Math.min(0, ...run, perRow || ['none', 'relu'].includes(prologue.activation) ? 0 : -0.28);
        const step = (Math.max(0, ...run) - low) / (2 ** bits - 1);
        t.true(run.every((value, index) => Math.abs(values[start + index] - value) <= 0.501 * step + 1e-20));
      }
    },
  );
});

test('quantizing hides no NaN, infinity or overflow, and keeps it to its own sample', (t) => {
  const norms = [undefined, { epsilon: 1e-5 }, { groups: 2, epsilon: 1e-5 }];
  for (const window of [POINTWISE, squareWindow(1, 1, 1)]) {
    for (const norm of norms) {
      for (const fault of [NaN, Infinity, -Infinity, ...(norm ? [1e30] : [])]) {
        const x = randomTensor([2, 6, 6, 20], 1);
        x.data[77] = fault;
        const values = onEveryKernel(() => decoded(x, { norm, activation: 'silu' }, window, 8));
        t.false(values.subarray(0, values.length / 2).every(Number.isFinite));
        t.true(values.subarray(values.length / 2).every(Number.isFinite));
      }
    }
  }
});

test('an input of zeros decodes to zeros', (t) => {
  t.true(decoded(Tensor.zeros([1, 2, 2, 5]), {}, POINTWISE, 8).every((value) => value === 0));
});
