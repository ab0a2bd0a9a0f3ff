import { addLowerGram, zeros } from '../../eval/matrix.js';
import { native } from '../../kernels/runtime.js';
import { Adam } from '../../tensor/adam.js';
import { attention } from '../../tensor/attention.js';
import { magnitudeQuantiles, normedSums, snapChannels } from '../../tensor/channel-statistics.js';
import { binary } from '../../tensor/elementwise.js';
import { gather } from '../../tensor/gather.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { integerProduct, packFloats } from '../../tensor/product.js';
import { applyPrologue, quantizeActivations } from '../../tensor/prologue.js';
import { roundFp4 } from '../../tensor/quantized/fp4.js';
import { fitGrid, fromCodes, packIntegers, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { roundValues } from '../../tensor/quantized/rounding.js';
import { subpixelProduct } from '../../tensor/quantized/subpixel.js';
import { reduce, total } from '../../tensor/reduction.js';
import { convolve, matmul } from '../../tensor/spatial/convolve.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import { winogradProduct } from '../../tensor/spatial/winograd.js';
import { randomTensor } from '../numbers.js';

export function trainOnce() {
  const [x, weight] = [randomTensor([2, 3, 8], 1), randomTensor([16, 8], 2)];
  const grids = { bits: 4, width: 8, groupSize: 4, steps: randomTensor([32], 3), zeros: randomTensor([32], 4) };
  const { gradients } = gradientsOf([weight], () => {
    const y = applyPrologue(convolve(x, roundValues(weight, grids)), { activation: 'silu' });
    return total(attention(y, y, y, { heads: 2 }));
  });
  new Adam(weight).update(gradients[0], { rate: 0.1 });
}

/** One good call of every kernel, as the operators make it. */
export function recordCalls() {
  const [addon, calls] = [native(), []];
  const originals = { ...addon };
  for (const name of Object.keys(addon).filter((key) => !/configure|instructionSets|alignMemory|trimHeap/.test(key))) {
    addon[name] = (...args) => {
      calls.push({ name, args: args.map((arg) => arg?.slice?.() ?? arg) });
      return originals[name](...args);
    };
  }
  const [x, weights, vector] = [randomTensor([2, 4, 4, 8], 1), randomTensor([16, 72], 2), randomTensor([2, 8], 3)];
  const grid = { rows: 16, taps: 9, channels: 8, groupSize: 4, bits: 4 };
  const feedback = { order: Int32Array.from({ length: 72 }, (_, index) => index), matrix: new Float32Array(72 * 72) };
  const packed = packIntegers(
    roundToGrid(weights.data, grid, fitGrid(weights.data, grid, true, new Float32Array(72)), [feedback]),
  );
  const norm = { groups: 2, epsilon: 1e-5, gain: randomTensor([8], 4), bias: randomTensor([8], 5) };
  const transform = { factors: randomTensor([8], 10), rotation: 1 };
  const codes = quantizeActivations(x, { norm, scale: vector, shift: vector, transform }, squareWindow(3, 1, 1), 8);
  const [gate, residual] = [randomTensor([2, 16], 6), randomTensor([2, 4, 4, 16], 7)];
  integerProduct(codes, packed, squareWindow(3, 1, 1), {
    bias: randomTensor([16], 8),
    shift: gate,
    gate,
    residual,
    partial: residual,
  });
  const quarter = { ...grid, taps: 4 };
  const steps = { scales: new Float32Array(16), multipliers: new Int8Array(16 * 8) };
  subpixelProduct(codes, Array(4).fill(packIntegers(fromCodes(new Int8Array(16 * 32), quarter, steps))), {});
  const wide = { ...norm, gain: randomTensor([16], 12), bias: randomTensor([16], 13) };
  winogradProduct(residual, { norm: wide }, packFloats(randomTensor([16, 144], 14)), { residual });
  attention(x, x, x, { heads: 2, bits: 8, bias: randomTensor([2, 2, 16, 16], 15), mask: gate });
  matmul(vector, randomTensor([8, 5], 9));
  reduce('sum', binary('add', attention(x, x, x, { heads: 2 }), x), [1]);
  quantizeActivations(x, { transform: { ...transform, rotation: 4 } }, squareWindow(1), 4, {
    steps: [1, 1],
    zeros: [8, 8],
  });
  snapChannels(x, { centred: true, codebook: vector });
  magnitudeQuantiles(x, 4, 0.9);
  normedSums(x, 1e-6);
  addon.log2Planes({ count: 16, planes: 2, largestExponent: 7, scale: 1, shift: 0 }, vector.data, new Float32Array(48));
  roundFp4(x, 'squared', { blockScales: new Float32Array(32) });
  gather(x, { sources: Int32Array.of(7, 0, 3), factors: Float32Array.of(1, 0.5, 0.5), targets: Int32Array.of(1) });
  trainOnce();
  addon.discardMemory({ length: 8 }, new Uint8Array(8));
  const [gram, doubles] = [zeros(5, 5), { rows: 5, columns: 7, data: Float64Array.from(randomTensor([35], 11).data) }];
  addLowerGram(gram, doubles);
  addon.reflect({ size: 5, stride: 5 }, doubles.data.slice(0, 5), gram.data);
  Object.assign(addon, originals);
  return calls;
}
