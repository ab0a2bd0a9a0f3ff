// The size of the trained formats, and what loading them gives.

import test from 'ava';
import fc from 'fast-check';
import { storedBytes } from '../../../formats/weights/stored-tensor.js';
import { readLayer, storedSize, storeLayer } from '../../../quant/layer/quantized-layer.js';
import { meanSquaredError } from '../../../quant/training/losses.js';
import { toArray } from '../../../tensor/layout.js';
import { dequantize } from '../../../tensor/quantized/integer-matrix.js';
import { squareWindow } from '../../../tensor/spatial/window.js';
import { peakOf } from '../../../tensor/values.js';
import { between, forAll, randomTensor } from '../../numbers.js';
import { definitionOf } from '../one-layer.js';
import { rounded } from './low-bit-support.js';
import { descend, near } from './support.js';

const FORMATS = [
  ['paretoq', 1, {}, 1 + 16 / 320],
  ['paretoq', 1.58, {}, 1.6 + 16 / 320],
  ...[2, 3, 4].map((bits) => ['paretoq', bits, {}, bits + 16 / 320]),
  ['r2q', 2, {}, 2 + 32 / 320],
  ['r2q', 2, { groupSize: 32 }, 2 + 32 / 32],
  ...[1, 2].map((bits) => ['fairy2i', bits, {}, bits + (4 * bits * 32) / (64 * 320)]),
  ['llm-qat', 4, {}, 4 + 16 / 320],
  ...[4, 8].map((bits) => ['mid-rise', bits, {}, bits + 16 / (64 * 320)]),
  ['affine', 3, { groupSize: 32 }, 3 + 32 / 32],
  ['affine', 4, { groupSize: 4, tileRows: 8 }, 5],
  ['affine', 4, { zeroPoints: true }, 4 + 24 / 320],
];

test('each format takes the bits that its method promises', (t) => {
  for (const [name, bits, options, expected] of FORMATS) {
    const stored = storeLayer(rounded(name, definitionOf(320, 64), bits, options).parts);
    near(t, (8 * storedSize(stored)) / (64 * 320), expected, 1e-9);
  }
});

test('each format loads as the weights that were trained, to within a byte, at any shape', (t) => {
  const cases = fc.tuple(fc.constantFrom(...FORMATS), between(1, 21), between(2, 11), between(1, 3));
  forAll(cases, ([[name, bits, options], inputs, outputs, side]) => {
    const definition = definitionOf(inputs, outputs, { window: squareWindow(side, 1, 0) });
    const { parts, form } = rounded(name, definition, bits, options);
    const learned = form();
    descend(learned, () => meanSquaredError(learned.weight(), randomTensor([outputs, inputs * side * side], 5)), 2);
    const { integers } = readLayer(definition, storeLayer({ ...parts, integers: learned.finish() }));
    const trained = toArray(learned.weight());
    near(t, dequantize(integers), trained, peakOf(trained) / 250);
  });
});

test('codes that no pass could have written are refused', (t) => {
  const definition = definitionOf(10, 2);
  const damage = (name, bits, options, part, message) => {
    const { settings, tensors } = storeLayer(rounded(name, definition, bits, options).parts);
    const { shape } = tensors.get(part);
    const broken = new Map(tensors).set(part, storedBytes(tensors.get(part).bytes().slice().fill(255), shape));
    t.throws(() => readLayer(definition, { settings, tensors: broken }), { message });
  };
  damage('paretoq', 1.58, {}, 'codes', /not five ternary codes/);
  damage('affine', 4, { zeroPoints: true }, 'zeros', /zero point beyond/);
});
