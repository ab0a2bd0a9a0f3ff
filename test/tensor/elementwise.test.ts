import test from 'ava';
import fc from 'fast-check';
import { activate, binary, unary } from '../../tensor/elementwise.js';
import { channelsFirst, channelsLast, concat, reshape, toArray } from '../../tensor/layout.js';
import { reduce, softmax } from '../../tensor/reduction.js';
import { denseStrides, Tensor } from '../../tensor/tensor.js';
import { between, forAll, onEveryKernel, randomTensor, relativeError, seeds } from '../numbers.js';
import { ACTIVATIONS, erf } from './reference.js';

const indicesOf = (shape, flat) => denseStrides(shape).map((stride, axis) => Math.floor(flat / stride) % shape[axis]);
const elementsOf = ({ data, shape, strides, size }) =>
  Array.from(
    { length: size },
    (_, flat) => data[indicesOf(shape, flat).reduce((at, index, axis) => at + index * strides[axis], 0)],
  );

const views = fc
  .tuple(
    fc.array(fc.constantFrom(1, 2, 3, 4, 18), { minLength: 4, maxLength: 4 }),
    fc.shuffledSubarray([0, 1, 2, 3], { minLength: 4 }),
    between(0, 3),
    seeds,
  )
  .filter(([shape]) => shape.reduce((a, b) => a * b) < 5000)
  .map(([shape, order, axis, seed]) =>
    randomTensor(shape, seed)
      .permute(order)
      .narrow(axis, 0, Math.ceil(shape[order[axis]] * 0.6)),
  );

test('functions of one argument match float64', (t) => {
  const x = Tensor.of(Array.from({ length: 2001 }, (_, index) => Math.sinh((index - 1000) / 200)));
  const functions = { sigmoid: (v) => 1 / (1 + Math.exp(-v)), tanh: Math.tanh, erf, exp: Math.exp };
  const check = (compute, expected, tolerance) => {
    const errors = onEveryKernel(compute).map((y, index) => relativeError([y], [expected(x.data[index])], 1));
    t.true(Math.max(...errors) < tolerance);
  };
  for (const [name, expected] of Object.entries(ACTIVATIONS)) check(() => activate(name, x).data, expected, 1e-6);
  for (const [name, expected] of Object.entries(functions))
    check(() => unary(name, x).data, expected, name === 'exp' ? 1e-5 : 1e-6);
  t.deepEqual([...unary('exp', Tensor.of([-200, 200])).data], [0, Infinity]);
});

test('no operator swallows a NaN', (t) => {
  const [nan, one] = [Tensor.of([NaN]), Tensor.of([1])];
  for (const name of Object.keys(ACTIVATIONS)) t.is(onEveryKernel(() => activate(name, nan).data)[0], NaN);
  for (const op of ['min', 'max']) {
    t.deepEqual([...onEveryKernel(() => [binary(op, nan, one).data[0], binary(op, one, nan).data[0]])], [NaN, NaN]);
  }
  t.is(onEveryKernel(() => reduce('max', Tensor.of([1, NaN, 2]), [0]).data)[0], NaN);
});

test('binary operators broadcast over any views', (t) => {
  const operators = {
    add: (a, b) => a + b,
    sub: (a, b) => a - b,
    mul: (a, b) => a * b,
    div: (a, b) => a / b,
    min: Math.min,
    max: Math.max,
  };
  forAll(
    fc.tuple(views, fc.constantFrom(...Object.keys(operators)), between(0, 15), between(0, 3)),
    ([a, op, mask, dropped]) => {
      const b = randomTensor(a.shape.map((length, axis) => ((mask >> axis) & 1 ? 1 : length)).slice(dropped), 5);
      const [left, right] = [elementsOf(b.expand(a.shape)), elementsOf(a)];
      const expected = left.map((value, index) => Math.fround(operators[op](value, right[index])));
      t.deepEqual([...onEveryKernel(() => toArray(binary(op, b, a)))], expected);
    },
  );
  t.throws(() => binary('add', Tensor.zeros([2, 3]), Tensor.zeros([2])), { message: /does not broadcast/ });
});

test('reshape keeps the order of the elements, whether or not it copies', (t) => {
  forAll(
    fc.tuple(views, fc.array(fc.constantFrom(1, 2, 3), { maxLength: 3 }), fc.boolean()),
    ([x, factors, front]) => {
      const usable = x.size % factors.reduce((a, b) => a * b, 1) === 0 ? factors : [];
      t.deepEqual(elementsOf(reshape(x, front ? [-1, ...usable] : [...usable, -1])), elementsOf(x));
    },
    300,
  );
});

test('channels-last memory survives arithmetic, joining and flattening the pixels', (t) => {
  const image = channelsFirst(randomTensor([2, 3, 4, 5], 1));
  t.true(channelsLast(binary('mul', randomTensor([5, 1, 1], 2), image)).isDense);
  t.true(channelsLast(concat([image, image], 1)).isDense);
  t.is(reshape(image, [2, 5, 12]).data, image.data);
  t.deepEqual(
    [...toArray(concat([Tensor.of([1, 2], [2, 1]), Tensor.of([3, 4, 5, 6], [2, 2])], -1))],
    [1, 3, 4, 2, 5, 6],
  );
});

test('reductions match plain loops', (t) => {
  forAll(
    fc.tuple(views, fc.subarray([0, 1, 2, 3], { minLength: 1 }), fc.constantFrom('sum', 'max')),
    ([x, axes, op]) => {
      const strides = denseStrides(x.shape.map((length, axis) => (axes.includes(axis) ? 1 : length)));
      const expected = [];
      for (const [flat, value] of elementsOf(x).entries()) {
        const at = indicesOf(x.shape, flat).reduce(
          (sum, index, axis) => sum + (axes.includes(axis) ? 0 : index * strides[axis]),
          0,
        );
        expected[at] = op === 'sum' ? (expected[at] ?? 0) + value : Math.max(expected[at] ?? -Infinity, value);
      }
      t.true(
        relativeError(
          onEveryKernel(() => toArray(reduce(op, x, axes))),
          expected,
          1,
        ) < 1e-5,
      );
    },
  );
});

test('softmax handles large and masked scores', (t) => {
  const scores = Tensor.of([1000, 1000 + Math.log(3), -Infinity], [1, 3]);
  t.true(
    relativeError(
      onEveryKernel(() => softmax(scores).data),
      [0.25, 0.75, 0],
    ) < 1e-4,
  );
});
