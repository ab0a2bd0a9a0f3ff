// The checks of QuAILoRA and ODLRI, and the forms that a branch is stored in.
import test from 'ava';
import fc from 'fast-check';
import { EigenvalueDecomposition, Matrix } from 'ml-matrix';
import { storedArray } from '../../formats/weights/stored-tensor.js';
import { channelRanges, InputMoments } from '../../quant/calibration/hessian.js';
import { BranchProblem } from '../../quant/fitting/low-rank-fitting.js';
import { squaredNorm, whitenerOf } from '../../quant/fitting/output-metric.js';
import { initialState } from '../../quant/layer/layer-state.js';
import { channelBranch, fromNibbles, nibbleBranch, readLowRank, toNibbles } from '../../quant/layer/low-rank.js';
import { readLayer, storedSize } from '../../quant/layer/quantized-layer.js';
import { fixedSimulation, simulatedKernel } from '../../quant/layer/simulated-kernel.js';
import { StoredParts } from '../../quant/layer/stored-parts.js';
import { outlierStart } from '../../quant/methods/odlri.js';
import { alternated } from '../../quant/methods/quailora.js';
import { toArray, transposed } from '../../tensor/layout.js';
import { convolve, matmul } from '../../tensor/spatial/convolve.js';
import { squareWindow } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { refusal } from '../formats/support.js';
import { between, forAll, randomTensor, relativeError, seeds } from '../numbers.js';
import { callAt, definitionOf, quantizeOne, squaredDistance, squares, withOutliers } from './one-layer.js';
import { checkRoundTrip } from './round-trip.js';
import { MODELS, near, quick, trained } from './training/support.js';

const PRECISION = { weightBits: 2, activationBits: 8, groupSize: 0 };
const COUPLED = [2, 1, 1, 2];
const productOf = ({ left, right }) => toArray(matmul(left, right));

function problemOf(target, moments) {
  const [outputs, inputs] = target.shape;
  const block = { columns: Int32Array.from(Array(inputs).keys()), gram: Tensor.of(moments, [inputs, inputs]) };
  return new BranchProblem(target, whitenerOf(initialState(definitionOf(inputs, outputs), PRECISION), [block], 0));
}

const diagonalProblem = (moments) => problemOf(Tensor.of([2, 0, 0, 1], [2, 2]), moments);

function randomProblem(scale = 1) {
  const [target, x] = [randomTensor([14, 12], 1), randomTensor([20, 12], 2, scale)];
  const moments = toArray(matmul(transposed(x), x));
  return { target, moments, problem: problemOf(target, moments) };
}

test('QuAILoRA’s half-steps give the worked example', (t) => {
  const problem = diagonalProblem(COUPLED);
  const { right } = alternated(problem, 1, 0);
  const halfway = { left: problem.bestLeft(right), right };
  near(t, productOf(halfway), [2, 0, 0.5, 0]);
  const pairs = [alternated(problem, 1, 0), halfway, alternated(problem, 1, 1), alternated(problem, 1, 20)];
  near(
    t,
    pairs.map((pair) => problem.errorOf(pair) / 2),
    [1, 0.75, 12 / 17, (5 - Math.sqrt(13)) / 2],
  );
});

test('no half-step raises the error, and the moments’ scale does not matter', (t) => {
  const { problem } = randomProblem();
  let pair = alternated(problem, 3, 0);
  for (let half = 0; half < 12; half++) {
    const next = {
      ...pair,
      ...(half % 2 ? { right: problem.bestRight(pair.left) } : { left: problem.bestLeft(pair.right) }),
    };
    t.true(problem.errorOf(next) <= problem.errorOf(pair) * (1 + 1e-6));
    pair = next;
  }
  near(t, productOf(alternated(randomProblem(30).problem, 3, 6)), productOf(pair), 1e-3);
});

test('the SVD is optimal for white inputs, a full rank leaves nothing, and no error gives no branch', (t) => {
  near(t, productOf(alternated(diagonalProblem([3, 0, 0, 3]), 1, 20)), [2, 0, 0, 0]);
  const thin = problemOf(matmul(randomTensor([14, 2], 3), randomTensor([2, 12], 4)), randomProblem().moments);
  for (const rank of [2, 5]) t.true(thin.errorOf(alternated(thin, rank, 20)) < 1e-5);
  const none = problemOf(Tensor.zeros([2, 2]), COUPLED);
  for (const pair of [alternated(none, 1, 20), none.solve(1)]) near(t, productOf(pair), [0, 0, 0, 0], 0);
});

test('the rounds can stall where the exact solver does not', (t) => {
  const problem = diagonalProblem([1, 0, 0, 9]);
  // It is a saddle, so over many more rounds float32's rounding errors grow and lead away from it.
  near(t, [problem.errorOf(alternated(problem, 1, 8)) / 2, problem.errorOf(problem.solve(1)) / 2], [4.5, 2]);
});

test('the exact solver leaves the eigenvalues past the rank', (t) => {
  const small = diagonalProblem(COUPLED);
  near(t, small.errorOf(small.solve(1)), 5 - Math.sqrt(13));
  const { target, moments, problem } = randomProblem();
  const error = Matrix.from1DArray(14, 12, target.data);
  const outer = error.mmul(Matrix.from1DArray(12, 12, moments)).mmul(error.transpose());
  const rest = new EigenvalueDecomposition(outer, { assumeSymmetric: true }).realEigenvalues.slice(0, -3);
  near(t, problem.errorOf(problem.solve(3)) / rest.reduce((sum, value) => sum + value), 1, 1e-4);
});

test('the metric is a convolution’s output error, under a transform too, and it adds up over blocks', (t) => {
  const [window, x, change] = [squareWindow(3), randomTensor([4, 7, 7, 4], 1), randomTensor([5, 36], 2)];
  const [definition, divisors] = [definitionOf(4, 5, { window }), Float32Array.of(1, 2, 4, 8)];
  const measured = (widest) => {
    const moments = new InputMoments(definition, channelRanges(definition, widest), 1);
    moments.add(
      Tensor.of(
        x.data.map((value, at) => value / divisors[at % 4]),
        x.shape,
      ),
    );
    return squaredNorm(whitenerOf({ ...initialState(definition, PRECISION), divisors }, moments.blocks, 0)(change));
  };
  const through = (uses) =>
    squaredNorm(
      convolve(
        x,
        Tensor.of(
          change.data.map((value, at) => (uses(at % 4) ? value : 0)),
          change.shape,
        ),
        window,
      ),
    );
  near(t, measured(36) / through(() => true), 1, 1e-4);
  near(t, measured(18) / (through((channel) => channel < 2) + through((channel) => channel >= 2)), 1, 1e-4);
});

test('ODLRI starts on the outlier’s column, and damping gives the spare rank to the rest', (t) => {
  const weight = Tensor.of([1, 2, 3, 4, 5, 6, 7, 8, 10], [3, 3]);
  const start = (share) => productOf(outlierStart(weight, Float32Array.of(1, 100, 4), { rank: 2, outliers: 1 }, share));
  near(t, start(0), [0, 2, 0, 0, 5, 0, 0, 8, 0]);
  const damped = start(1e-6);
  // A few last bits of a float32 near 8.
  near(t, [damped[1], damped[4], damped[7]], [2, 5, 8], 4e-6);
  near(t, Math.sqrt(squaredDistance(damped, weight.data)), 0.3554, 1e-4);
});

const LAYER = definitionOf(64, 48);
const CALLS = [callAt(withOutliers([2, 96, 64], 1))];
const roundedBy = (method, options = {}, passes = []) =>
  quantizeOne(LAYER, CALLS, passes, { ...PRECISION, rounding: { method, options } });

test('one round of CALDERA from zero is rounding and then the best correction', async (t) => {
  const shared = { rank: 4, feedback: false, damping: 0.01 };
  const caldera = await roundedBy('odlri', { ...shared, start: 'zero', rounds: 1, factorBits: 16 });
  const [corrected, plain] = [await roundedBy('quailora', { ...shared, exact: true }), await roundedBy('rtn')];
  for (const { parts } of [caldera, corrected]) t.deepEqual(parts.integers, plain.parts.integers);
  t.deepEqual(productOf(caldera.parts.lowRank), productOf(corrected.parts.lowRank));
});

test('with outliers, each method beats its baseline, and has the size of its formula', async (t) => {
  const errorOf = async (...given) => (await roundedBy(...given)).errorOn(CALLS);
  const [quailora, odlri] = [await roundedBy('quailora'), await roundedBy('odlri', { rounds: 2, outliers: 2 })];
  t.true(quailora.errorOn(CALLS) < (await errorOf('quailora', { rounds: 0 })) / 5);
  t.true(odlri.errorOn(CALLS) < (await errorOf('gptq')) / 2);
  const [codesAndScales, factors] = [(48 * 64 * 2) / 8 + 48 * 4, 3 * (48 + 64)];
  t.is(storedSize(quailora.stored), codesAndScales + 2 * factors);
  t.is(storedSize(odlri.stored), codesAndScales + factors / 2 + 3 * 4);
});

test('the branch keeps the role that it starts with, and finds the outliers behind a rotation', async (t) => {
  const atOutliers = (weights) => weights.filter((_, at) => [3, 20].includes(at % 64));
  const shareMissed = async (start) => {
    const { parts } = await roundedBy('odlri', { start, rounds: 2, outliers: 2, factorBits: 16 }, [
      { method: 'hadamard' },
    ]);
    const wanted = atOutliers(LAYER.readWeight());
    return squaredDistance(atOutliers(productOf(parts.lowRank)), wanted) / squares(wanted);
  };
  t.true((await shareMissed('outliers')) < 0.05);
  t.true((await shareMissed('zero')) > 0.5);
});

test('4-bit factors and kept channels come back as they were stored', (t) => {
  forAll(
    fc.tuple(between(1, 9), between(1, 9), between(1, 3), seeds),
    ([rows, channels, rank, seed]) => {
      const [left, right] = [rows, channels].map((length) => toNibbles(randomTensor([rank, length], seed + length)));
      const wanted = productOf({ left: transposed(fromNibbles(left)), right: fromNibbles(right) });
      t.true(relativeError(productOf(nibbleBranch(left, right)), wanted) < 1e-5);
      const weight = randomTensor([rows, rank, channels], seed).data;
      const kept = [...Array(channels).keys()].filter((channel) => channel === 0 || (seed >> channel) & 1);
      const only = weight.map((value, at) => (kept.includes(at % channels) ? value : 0));
      t.true(relativeError(productOf(channelBranch(weight, { rows, taps: rank, channels }, kept)), only) < 1e-3);
    },
    20,
  );
});

test('a damaged branch is refused', (t) => {
  const layout = { rows: 2, taps: 1, channels: 4 };
  const { encoded } = channelBranch(new Float32Array(8), layout, [1, 2]);
  for (const kept of [[2, 1], [1, 1], [-1, 0], [1, 4], [1]]) {
    const tensors = new Map([...encoded, ['keptChannels', storedArray('I32', Int32Array.from(kept), [kept.length])]]);
    t.throws(() => readLowRank(new StoredParts('only', tensors), layout), refusal(/damaged/));
  }
  const nibbles = nibbleBranch(toNibbles(randomTensor([1, 2], 1)), toNibbles(randomTensor([1, 6], 2))).encoded;
  t.throws(() => readLowRank(new StoredParts('only', nibbles), layout), refusal(/damaged: only needs right/));
});

for (const [family, include] of [
  ['DiT', ['*.0.attn1.*']],
  ['UNet', ['mid_block.resnets.0.*']],
]) {
  for (const passes of [
    ['quailora', 'lora'],
    ['rtn', 'lora'],
    ['hadamard', { method: 'odlri', options: { rounds: 1 } }],
  ]) {
    test.serial(`${passes.map((pass) => pass.method ?? pass).join(' and ')} on a ${family}`, async (t) => {
      const model = await trained(MODELS[family], quick(passes, { ...PRECISION, include }));
      await checkRoundTrip(t, model, ({ name, definition }) => {
        const parts = readLayer(definition, model.quantization.layers.get(name));
        t.truthy(parts.lowRank);
        return simulatedKernel(definition, fixedSimulation(definition, parts));
      });
    });
  }
}
