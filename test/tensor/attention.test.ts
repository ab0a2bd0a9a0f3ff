import test from 'ava';
import fc from 'fast-check';
import { attention } from '../../tensor/attention.js';
import { toArray } from '../../tensor/layout.js';
import { between, forAll, onEveryKernel, randomTensor, relativeError, seeds } from '../numbers.js';

function reference(q, k, v, heads, causal) {
  const [[, queries, width], keys] = [q.shape, k.length(1)];
  const [Q, K, V, size] = [toArray(q), toArray(k), toArray(v), width / heads];
  const out = new Float64Array(q.size);
  for (let start = 0; start < q.size; start += size) {
    const row = Math.floor(start / width);
    const keyAt = (key) => (Math.floor(row / queries) * keys + key) * width + (start % width);
    const scores = Array.from(
      { length: causal ? Math.min(keys, (row % queries) + 1) : keys },
      (_, key) =>
        Q.subarray(start, start + size).reduce((sum, value, d) => sum + value * K[keyAt(key) + d], 0) / Math.sqrt(size),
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
