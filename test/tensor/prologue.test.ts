import test from 'ava';
import fc from 'fast-check';
import { integerProduct } from '../../tensor/product.js';
import { applyPrologue, quantizeActivations } from '../../tensor/prologue.js';
import { fitGrid, packIntegers, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { roundValues } from '../../tensor/quantized/rounding.js';
import { POINTWISE, squareWindow } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { between, forAll, onEveryKernel, randomTensor, relativeError, seeds } from '../numbers.js';
import { ACTIVATIONS, normalize, transformed } from './reference.js';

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

const transformedCases = fc
  .tuple(
    between(0, 8),
    between(1, 3),
    between(1, 5),
    fc.constantFrom(undefined, 0, 1),
    fc.constantFrom('none', 'silu', 'relu'),
    seeds,
  )
  .map(([power, blocks, width, groups, activation, seed]) => {
    const [rotation, channels] = [2 ** power, 2 ** power * (power > 6 ? 1 : blocks + (power < 2 ? 4 : 0))];
    const norm = groups === undefined ? undefined : { groups: groups || undefined, epsilon: 1e-5 };
    const transform = { factors: randomTensor([channels], seed + 1), rotation };
    const prologue = { norm, shift: randomTensor([2, channels], seed + 2), activation, transform };
    return { x: randomTensor([2, 3, width, channels], seed, 2), prologue };
  });

/** Reads codes back through a product with the identity. A window with padding gets a grid per sample. */
function decoded(x, prologue, window, bits, given?) {
  const channels = x.length(-1);
  const identity = Float32Array.from({ length: channels ** 2 }, (_, index) => (index % (channels + 1) === 0 ? 1 : 0));
  const grid = { rows: channels, taps: 1, channels, groupSize: 0, bits: 2 };
  const weights = packIntegers(roundToGrid(identity, grid, fitGrid(identity, grid)));
  return integerProduct(quantizeActivations(x, prologue, window, bits, given), weights, window).data;
}

test('norms, modulation and activations match plain loops', (t) => {
  forAll(cases, ({ x, prologue }) => {
    t.true(
      relativeError(
        onEveryKernel(() => applyPrologue(x, prologue).data),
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
    t.true(relativeError(applyPrologue(x, prologue).data, normalize(x, prologue)) < 1e-4);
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
          onEveryKernel(() => applyPrologue(x, { upsample }, padding).data),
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
      const floats = applyPrologue(x, prologue, window.padding);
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

test('a transform is its factors and then a Hadamard matrix, for every block size', (t) => {
  const check = ({ x, prologue }) => {
    const expected = transformed(normalize(x, prologue), prologue.transform);
    t.true(
      relativeError(
        onEveryKernel(() => applyPrologue(x, prologue).data),
        expected,
      ) < 1e-5,
    );
  };
  forAll(transformedCases, check);
  // These rows are too many to be rotated at once.
  for (let rotation = 1; rotation <= 1024; rotation *= 2) {
    const transform = { factors: randomTensor([1024], 2), rotation };
    check({ x: randomTensor([1, 6, 1024], 1), prologue: { transform } });
  }
});

test('every kind of codes follows a transform, with padding and upsampling', (t) => {
  const given = { steps: [0.3, 0.7], zeros: [5, 0], largestCode: 13 };
  const stagings = fc.constantFrom('row', 'sample', 'given');
  forAll(
    fc.tuple(transformedCases, stagings, between(1, 2)),
    ([{ x, prologue: base }, staging, upsample]) => {
      const [window, prologue] = [staging === 'row' ? POINTWISE : squareWindow(1, 1, 1), { ...base, upsample }];
      const floats = applyPrologue(x, prologue, window.padding).data;
      const values = onEveryKernel(() => decoded(x, prologue, window, 6, staging === 'given' ? given : undefined));
      const span = staging === 'row' ? x.length(-1) : floats.length / 2;
      // A sample's range may reach to the activation's trough, times any factor.
      const trough = staging === 'sample' ? 0.28 * Math.max(...base.transform.factors.data.map(Math.abs)) : 0;
      for (let start = 0; start < floats.length; start += span) {
        const [run, sample] = [floats.subarray(start, start + span), start / span];
        const fitted = (Math.max(trough, ...run) - Math.min(-trough, ...run)) / 63;
        const step = staging === 'given' ? given.steps[sample] : fitted;
        const [low, high] =
          staging === 'given' ? [0, 13].map((code) => (code - given.zeros[sample]) * step) : [-1e9, 1e9];
        const clipped = run.map((value) => Math.min(high, Math.max(low, value)));
        t.true(clipped.every((value, index) => Math.abs(values[start + index] - value) <= 0.501 * step + 1e-20));
      }
    },
    40,
  );
});

test('a given grid or a rotation hides no NaN or infinity, and keeps it to its own sample', (t) => {
  for (const given of [{ steps: [0.1, 0.1], zeros: [8, 8] }, undefined]) {
    for (const window of [POINTWISE, squareWindow(1, 1, 1)]) {
      for (const [fault, rotation] of [NaN, Infinity, -Infinity].flatMap((each) => [
        [each, 1],
        [each, 4],
      ])) {
        const [x, transform] = [randomTensor([2, 3, 3, 20], 1), { factors: randomTensor([20], 2), rotation }];
        x.data[77] = fault;
        const values = onEveryKernel(() => decoded(x, { transform }, window, 4, given));
        t.false(values.subarray(0, values.length / 2).every(Number.isFinite));
        t.true(values.subarray(values.length / 2).every(Number.isFinite));
      }
    }
  }
});

test('rounding in floats picks the same codes as the stage, ties included', (t) => {
  const shapes = fc.tuple(between(1, 3), between(1, 4), between(1, 4), between(1, 50));
  forAll(
    fc.tuple(shapes, between(2, 8), fc.constantFrom('row', 'sample', 'given'), seeds),
    ([shape, bits, staging, seed]) => {
      const x = Tensor.of(
        randomTensor(shape, seed).data.map((value) => Math.round(8 * value) / 8),
        shape,
      );
      const each = (value) => Array.from({ length: shape[0] }, (_, sample) => value(sample));
      const given =
        staging === 'given' ? { steps: each((at) => (at + 1) / 4), zeros: each((at) => at + 1) } : undefined;
      const grids = {
        bits,
        width: staging === 'row' ? shape[3] : x.size / shape[0],
        steps: given && Tensor.of(given.steps),
        zeros: given && Tensor.of(given.zeros),
      };
      const window = staging === 'row' ? POINTWISE : squareWindow(1, 1, 1);
      const rounded = Tensor.of(
        onEveryKernel(() => roundValues(x, grids).data),
        shape,
      );
      t.is(relativeError(applyPrologue(rounded, {}, window.padding).data, decoded(x, {}, window, bits, given)), 0);
    },
  );
});

test('rounding in floats hides no NaN, and refuses grids that do not fit', (t) => {
  const [x, steps] = [Tensor.of([1, NaN, 2, 3]), Tensor.of([1, 1])];
  for (const grids of [{}, { steps, zeros: steps }]) {
    const values = onEveryKernel(() => roundValues(x, { bits: 4, width: 2, ...grids }).data);
    t.true(Number.isNaN(values[1]) && values.subarray(2).every(Number.isFinite));
  }
  t.throws(() => roundValues(x, { bits: 4, width: 4, steps, zeros: steps }), { message: /needs 1 steps/ });
});
