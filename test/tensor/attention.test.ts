import test from 'ava';
import fc from 'fast-check';
import { attention } from '../../tensor/attention.js';
import { binary } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { Tensor } from '../../tensor/tensor.js';
import { between, forAll, onEveryKernel, randomTensor, relativeError, seeds } from '../numbers.js';

function reference(q, k, v, heads, causal, addend = () => 0) {
  const [[, queries, width], keys] = [q.shape, k.length(1)];
  const [Q, K, V, size] = [toArray(q), toArray(k), toArray(v), width / heads];
  const out = new Float64Array(q.size);
  for (let start = 0; start < q.size; start += size) {
    const row = Math.floor(start / width);
    const keyAt = (key) => (Math.floor(row / queries) * keys + key) * width + (start % width);
    const scores = Array.from(
      { length: causal ? Math.min(keys, (row % queries) + 1) : keys },
      (_, key) =>
        Q.subarray(start, start + size).reduce((sum, value, d) => sum + value * K[keyAt(key) + d], 0) /
          Math.sqrt(size) +
        addend(Math.floor(row / queries), (start % width) / size, row % queries, key),
    );
    const peak = Math.max(...scores);
    const total = scores.reduce((sum, score) => sum + Math.exp(score - peak), 0);
    for (const [key, score] of scores.entries()) {
      for (let d = 0; d < size; d++) out[start + d] += (Math.exp(score - peak) / total) * V[keyAt(key) + d];
    }
  }
  return out;
}

test('tiled attention matches a plain softmax, also on large scores', (t) => {
  const sizes = fc.tuple(between(1, 2), between(1, 3), between(1, 100), between(1, 160), between(1, 75));
  forAll(
    fc.tuple(sizes, fc.boolean(), fc.constantFrom(1, 40), seeds),
    ([[batch, heads, queries, keys, size], causal, sharpness, seed]) => {
      const q = randomTensor([batch, queries, heads * size], seed, sharpness);
      const [k, v] = randomTensor([batch, keys, 2 * heads * size], seed + 1).chunk(2);
      const actual = onEveryKernel(() => attention(q, k, v, { heads, causal }).data);
      t.true(relativeError(actual, reference(q, k, v, heads, causal)) < 3e-6 * sharpness);
    },
    30,
  );
});

test('a NaN in a key reaches the output', (t) => {
  const [q, k, v] = [1, 2, 3].map((seed) => randomTensor([1, 100, 8], seed));
  k.data[9] = NaN;
  t.true(onEveryKernel(() => attention(q, k, v, { heads: 1 }).data).every(Number.isNaN));
});

const SIZES = fc.tuple(between(1, 2), between(1, 3), between(1, 100), between(1, 160), between(1, 75));

function operands([batch, heads, queries, keys, size], seed) {
  return [
    randomTensor([batch, queries, heads * size], seed),
    ...randomTensor([batch, keys, 2 * heads * size], seed + 1).chunk(2),
  ];
}

for (const [bits, tolerance] of [
  [undefined, 3e-6],
  [8, 0.025],
]) {
  test(`a bias is added and padding is hidden, in ${bits ?? 32} bits`, (t) => {
    forAll(
      fc.tuple(SIZES, fc.boolean(), fc.array(fc.boolean(), { minLength: 3, maxLength: 3 }), seeds),
      ([sizes, causal, repeats, seed]) => {
        const [[batch, heads, queries, keys], [q, k, v]] = [sizes, operands(sizes, seed)];
        const bias = randomTensor(
          [...[batch, heads, queries].map((length, axis) => (repeats[axis] ? 1 : length)), keys],
          seed + 2,
        );
        const shown = toArray(randomTensor([batch, keys], seed + 3)).map((value, at) =>
          Number(at % keys === 0 || value > 0),
        );
        const whole = toArray(bias.expand([batch, heads, queries, keys]));
        const addend = (sample, head, query, key) =>
          shown[sample * keys + key] ? whole[((sample * heads + head) * queries + query) * keys + key] : -Infinity;
        const settings = { heads, causal, bias, mask: Tensor.of(shown, [batch, keys]), bits };
        const actual = onEveryKernel(() => attention(q, k, v, settings).data);
        t.true(relativeError(actual, reference(q, k, v, heads, causal, addend)) < tolerance);
      },
      15,
    );
  });
}

test('8-bit attention is close to a plain softmax, whatever means the keys and values have', (t) => {
  forAll(
    fc.tuple(SIZES, fc.boolean(), fc.constantFrom(0, 100), seeds),
    ([sizes, causal, offset, seed]) => {
      const [[, heads], [q, plainK, plainV]] = [sizes, operands(sizes, seed)];
      const means = randomTensor([q.length(-1)], seed + 2, offset);
      const [k, v] = [plainK, plainV].map((x) => binary('add', x, means));
      const actual = Tensor.of(
        onEveryKernel(() => attention(q, k, v, { heads, causal, bits: 8 }).data),
        q.shape,
      );
      const error = relativeError(toArray(binary('sub', actual, means)), reference(q, plainK, plainV, heads, causal));
      t.true(error < 0.025, `${error}`);
    },
    25,
  );
});

test('8-bit attention keeps many small weights beside one large one', (t) => {
  // The first key takes half of the weight, and each of the others a thousandth of that: less than one code of 255.
  const keys = 1025;
  const k = Tensor.of(
    Array.from({ length: keys }, (_, key) => (key ? 0 : Math.log(keys - 1))),
    [1, keys, 1],
  );
  const v = Tensor.of(
    Array.from({ length: keys }, (_, key) => (key ? 1 : 0)),
    [1, keys, 1],
  );
  const [mixed] = onEveryKernel(() => attention(Tensor.of([1], [1, 1, 1]), k, v, { heads: 1, bits: 8 }).data);
  t.true(Math.abs(mixed - 0.5) < 0.025, `${mixed}`);
});

test('in 8 bits too, what is not finite reaches the output, and huge scores pick one value', (t) => {
  for (const [which, value] of [
    [0, NaN],
    [1, NaN],
    [1, Infinity],
    [2, NaN],
    [2, -Infinity],
  ]) {
    const inputs = [1, 2, 3].map((seed) => randomTensor([1, 100, 8], seed));
    inputs[which].data[9] = value;
    const faults = onEveryKernel(() =>
      attention(...inputs, { heads: 1, bits: 8 }).data.map((y) => Number(!Number.isFinite(y))),
    );
    t.is(faults[9], 1);
  }
  const [q, k, v] = [[1e15], [-3e15, 2e15, 1e15], [1, 2, 3]].map((values) => Tensor.of(values, [1, values.length, 1]));
  t.deepEqual([...onEveryKernel(() => attention(q, k, v, { heads: 1, bits: 8 }).data)], [2]);
});
