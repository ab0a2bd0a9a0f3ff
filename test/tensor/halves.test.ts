import test from 'ava';
import { storedArray, storedHalves, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { relativeError } from '../numbers.js';

const FINITE = 0x7c00;
const HALVES = toFloat32(
  storedArray(
    'F16',
    Uint16Array.from({ length: FINITE }, (_, bits) => bits),
    [FINITE],
  ),
);
const rounded = (values) => toFloat32(storedHalves(values, [values.length]));

test('a value goes to the nearest float16, and a tie to the even one', (t) => {
  const lower = HALVES.subarray(0, -1);
  for (const sign of [1, -1]) {
    for (const share of [0, 0.49, 0.5, 0.51, 1]) {
      const values = lower.map((value, bits) => sign * (value + share * (HALVES[bits + 1] - value)));
      const expected = lower.map((_, bits) => sign * HALVES[bits + (share === 0.5 ? bits % 2 : Math.round(share))]);
      t.is(relativeError(rounded(values), expected), 0);
    }
  }
});

test('what is too large becomes the largest float16, and a NaN stays one', (t) => {
  t.deepEqual([...rounded(Float32Array.of(65520, -1e30, Infinity, NaN))], [65504, -65504, 65504, NaN]);
});
