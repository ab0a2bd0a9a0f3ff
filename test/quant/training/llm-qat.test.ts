// The checks of LLM-QAT.

import test from 'ava';
import fc from 'fast-check';
import { symmetricRows } from '../../../quant/methods/llm-qat.js';
import { dequantize } from '../../../tensor/quantized/integer-matrix.js';
import { peakOf } from '../../../tensor/values.js';
import { between, forAll, seeds } from '../../numbers.js';
import { floats, gridFor, HALF, randomRow } from './low-bit-support.js';
import { near } from './support.js';

test('llm-qat rounds a row symmetrically, so that a product is a sum of codes times two scales', (t) => {
  const codesOf = (values, bits) => {
    const integers = symmetricRows(floats(values), gridFor(1, 4, bits)).encode();
    return { scale: integers.scales[0], codes: [...dequantize({ ...integers, scales: floats([1]) })] };
  };
  const x = [0.62, -0.33, 0.12, -1.4];
  const [narrow, wide, weights] = [codesOf(x, 4), codesOf(x, 8), codesOf([0.7, -0.2, 0.3, 0], 4)];
  near(t, [narrow.scale, wide.scale, weights.scale], [0.2, 1.4 / 127, 0.1], 1e-4);
  t.deepEqual([...narrow.codes, ...wide.codes, ...weights.codes], [3, -2, 1, -7, 56, -30, 11, -127, 7, -2, 3, 0]);
  const sum = wide.codes.reduce((sum, code, at) => sum + code * weights.codes[at], 0);
  t.is(sum, 485);
  near(t, sum * wide.scale * weights.scale, 0.534646, HALF);
});

test('llm-qat clips nothing, and rounding twice changes nothing', (t) => {
  forAll(fc.tuple(between(1, 40), between(2, 8), seeds), ([length, bits, seed]) => {
    const [weights, grid] = [randomRow(length, seed), gridFor(1, length, bits)];
    const [{ values }, peak] = [symmetricRows(weights, grid), peakOf(weights)];
    near(t, values, weights, (peak / (2 ** bits - 2)) * (1 + HALF));
    near(t, peakOf(values) / peak, 1, HALF);
    t.deepEqual(symmetricRows(values, grid).values, values);
  });
});
