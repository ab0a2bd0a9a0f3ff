import test from 'ava';
import { Matrix, SingularValueDecomposition } from 'ml-matrix';
import { forInputs, restoreWeight, transformWeight } from '../../quant/layer/input-transform.js';
import { initialState, weightToRound } from '../../quant/layer/layer-state.js';
import { channelPeaks, smoothingFactors } from '../../quant/methods/smoothing.js';
import { branchFitter } from '../../quant/methods/svdquant.js';
import { toArray } from '../../tensor/layout.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { POINTWISE, squareWindow } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { randomTensor, relativeError } from '../numbers.js';
import { callAt, definitionOf, quantizeOne, squaredDistance, squares, withOutliers } from './one-layer.js';

const [INPUTS, OUTPUTS] = [64, 48];
const LINEAR = definitionOf(INPUTS, OUTPUTS);
const [CALLS, UNSEEN] = [1, 2].map((seed) => [callAt(withOutliers([2, 48, INPUTS], seed))]);
const WINDOWS = { linear: POINTWISE, convolution: squareWindow(3, 1, 1) };

const svdquant = (options) => [{ method: 'svdquant', options: { parts: 5, rank: 8, ...options } }];
const matrixOf = (values, rows) => Matrix.from1DArray(rows, values.length / rows, values);
const errorOf = async (passes, calls = CALLS) => (await quantizeOne(LINEAR, CALLS, passes)).errorOn(calls);

for (const [kind, window] of Object.entries(WINDOWS)) {
  test(`smoothing and rotation leave the float output of a ${kind} layer unchanged`, (t) => {
    const [definition, x] = [definitionOf(24, 5, { window }), randomTensor([2, 3, 4, 24], 1)];
    const [weight, divisors] = [definition.readWeight(), randomTensor([24], 2).data.map(Math.exp)];
    const product = (input, values) => toArray(convolve(input, Tensor.of(values, [5, values.length / 5]), window));
    for (const given of [{ divisors }, { rotation: 2 }, { rotation: 8 }, { divisors, rotation: 8 }]) {
      const [input, moved] = [
        applyPrologue(x, { transform: forInputs(definition, given) }),
        transformWeight(weight, definition, given),
      ];
      t.true(relativeError(moved, weight) > 0.1);
      t.true(relativeError(product(input, moved), product(x, weight)) < 1e-5);
      t.true(relativeError(restoreWeight(moved, definition, given), weight) < 1e-5);
    }
  });

  test(`smoothing and rotation each help a ${kind} layer with outliers, on other inputs`, async (t) => {
    const definition = definitionOf(32, 16, { window });
    const [calls, unseen] = [1, 2].map((seed) => [callAt(withOutliers([2, 6, 6, 32], seed))]);
    const error = async (...methods) =>
      (await quantizeOne(definition, calls, methods, { weightBits: 8, activationBits: 6 })).errorOn(unseen);
    // At fewer bits a plain grid rounds the small channels to zero, which caps its error.
    const plain = await error();
    t.true((await error({ method: 'smoothing', options: { parts: 5 } })) < plain / 2);
    t.true((await error({ method: 'hadamard' })) < plain / 2);
  });

  test(`a ${kind} layer of low rank matches the float one even at 2 bits`, async (t) => {
    const depth = 32 * window.kernel[0] * window.kernel[1];
    const product = matrixOf(randomTensor([16, 3], 1).data, 16).mmul(matrixOf(randomTensor([3, depth], 2).data, 3));
    const definition = definitionOf(32, 16, { window, weight: Float32Array.from(product.to1DArray()) });
    const [call, bits] = [callAt(withOutliers([2, 5, 5, 32], 3)), { weightBits: 2, activationBits: 2 }];
    for (const earlier of [[], [{ method: 'hadamard' }]]) {
      const { output, exact } = await quantizeOne(definition, [call], [...earlier, ...svdquant({ rank: 4 })], bits);
      // The branch is stored in float16.
      t.true(relativeError(output(call), exact(call)) < 2e-3);
    }
  });
}

test('a rotation spreads one channel evenly over its block, which is the largest that divides the channels', async (t) => {
  const spike = Tensor.of(
    Array.from({ length: 32 }, (_, at) => (at === 21 ? 4 : 0)),
    [1, 32],
  );
  const rotated = toArray(applyPrologue(spike, { transform: forInputs(definitionOf(32, 1), { rotation: 16 }) }));
  t.deepEqual([...rotated.map(Math.abs)], [...Array(16).fill(0), ...Array(16).fill(1)]);
  for (const [inputs, rotation] of [
    [256, 64],
    [24, 8],
    [7, undefined],
  ]) {
    t.is(
      (await quantizeOne(definitionOf(inputs, 2), CALLS, [{ method: 'hadamard' }])).stored.settings.rotation,
      rotation,
    );
  }
});

test('a channel of zeros gets a finite factor', (t) => {
  const [some, none] = [Float32Array.of(16, 4), Float32Array.of(0, 1)];
  t.deepEqual([...smoothingFactors(none, some, 0.5, 0.5)], [1, 0.5]);
  t.deepEqual([...smoothingFactors(some, none, 0.5, 0.5)], [1, 1]);
  t.deepEqual([...smoothingFactors(none, none, 0.5, 0.5)], [1, 1]);
});

test('with both exponents at a half, each channel has the same peak in the input and in the weights', (t) => {
  const [x, weight] = [CALLS[0].sample, LINEAR.readWeight()];
  const peaksOf = (values) =>
    Array.from({ length: INPUTS }, (_, channel) =>
      Math.max(...values.filter((_, at) => at % INPUTS === channel).map(Math.abs)),
    );
  const divisors = smoothingFactors(channelPeaks(x.data, INPUTS), channelPeaks(weight, INPUTS), 0.5, 0.5);
  const smoothed = toArray(applyPrologue(x, { transform: forInputs(LINEAR, { divisors }) }));
  t.true(relativeError(peaksOf(smoothed), peaksOf(transformWeight(weight, LINEAR, { divisors }))) < 1e-6);
});

test('the residual has the energy of the discarded singular values, and so never grows with the rank', (t) => {
  const divisors = randomTensor([INPUTS], 2).data.map(Math.exp);
  const state = { ...initialState(LINEAR, { weightBits: 4, groupSize: 64, activationBits: 4 }), divisors };
  const smoothed = LINEAR.readWeight().map((value, at) => value * divisors[at % INPUTS]);
  const { diagonal } = new SingularValueDecomposition(matrixOf(smoothed, OUTPUTS).transpose());
  let last = Infinity;
  for (const rank of [0, 1, 4, 16, 32]) {
    const energy = squares(weightToRound(branchFitter(rank)(state, smoothed)));
    t.true(Math.abs(energy / squares(diagonal.slice(rank)) - 1) < 1e-3, `rank ${rank}`);
    t.true(energy < last);
    last = energy;
  }
});

test('with rank 0 it is smoothing and plain rounding', async (t) => {
  const [none, smoothed] = [
    await quantizeOne(LINEAR, CALLS, svdquant({ rank: 0 })),
    await quantizeOne(LINEAR, CALLS, [{ method: 'smoothing', options: { parts: 5 } }]),
  ];
  t.is(none.parts.lowRank, undefined);
  t.deepEqual(none.output(UNSEEN[0]), smoothed.output(UNSEEN[0]));
});

test('each entry of the residual is within half a step, and a group of zeros decodes to zeros', async (t) => {
  const { parts } = await quantizeOne(LINEAR, CALLS, svdquant({}), { groupSize: 16 });
  const [residual, rounded] = [weightToRound({ ...parts, definition: LINEAR }), dequantize(parts.integers)];
  const { scales, multipliers } = parts.integers;
  const stepAt = (at) => Math.abs(scales[Math.floor(at / INPUTS)] * multipliers[Math.floor(at / 16)]);
  t.true(residual.every((value, at) => Math.abs(value - rounded[at]) <= 0.5001 * stepAt(at)));
  const holed = definitionOf(INPUTS, OUTPUTS, { weight: LINEAR.readWeight().fill(0, 48, 128) });
  const { integers } = (await quantizeOne(holed, CALLS, svdquant({ rank: 0 }), { groupSize: 16 })).parts;
  t.is(squares(dequantize(integers).subarray(48, 128)), 0);
  const zeros = await quantizeOne(
    definitionOf(INPUTS, 8, { weight: new Float32Array(INPUTS * 8) }),
    CALLS,
    svdquant({}),
  );
  t.is(zeros.errorOn(UNSEEN), 0);
});

test('the output error is within the bound that the two rounding errors give', async (t) => {
  const { parts, errorOn } = await quantizeOne(LINEAR, CALLS, svdquant({}));
  const x = applyPrologue(CALLS[0].sample, { transform: forInputs(LINEAR, parts) });
  const [residual, rounded] = [weightToRound({ ...parts, definition: LINEAR }), dequantize(parts.integers)];
  const fromWeights = Math.sqrt(squares(toArray(x)) * squaredDistance(residual, rounded));
  const fromInputs = Math.sqrt(squaredDistance(toArray(x), toArray(parts.activations.simulate(x))) * squares(rounded));
  t.true(Math.sqrt(errorOn(CALLS)) <= fromWeights + fromInputs);
});

test('on the calibration data, the search is no worse than no smoothing, nor refinement than its first round', async (t) => {
  const searched = await errorOf(svdquant({ rounds: 0 }));
  t.true(searched <= (await errorOf(svdquant({ rounds: 0, parts: 1 }))));
  t.true((await errorOf(svdquant({}))) <= searched);
});

test('with outliers, the whole method beats smoothing alone, which beats plain rounding', async (t) => {
  const smoothed = await errorOf([{ method: 'smoothing', options: { parts: 5 } }], UNSEEN);
  t.true((await errorOf(svdquant({}), UNSEEN)) < smoothed);
  t.true(smoothed < (await errorOf([], UNSEEN)));
});
