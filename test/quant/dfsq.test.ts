import test from 'ava';
import { configure } from '../../kernels/runtime.js';
import { evaluate } from '../../models/evaluate.js';
import { loadNetwork } from '../../models/load.js';
import { subsetQuantizer } from '../../quant/activations/subset.js';
import { BINS, clusterCentres, snapToSet, universalSet } from '../../quant/fitting/codebook.js';
import { initialState } from '../../quant/layer/layer-state.js';
import { dfsq } from '../../quant/methods/dfsq.js';
import { applyQuantization } from '../../quant/quantization.js';
import { quantizeNetwork } from '../../quant/quantize.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { snapChannels } from '../../tensor/channel-statistics.js';
import { activate, binary } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { dequantize, fitGrid, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { Generator } from '../../tensor/random.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { POINTWISE, squareWindow, tapsOf } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';
import { denoiserInput, fixture, relativeError } from '../models/onnx/support.js';
import { randomTensor } from '../numbers.js';

configure({ threads: 1 });

const POINTS = Int16Array.of(-640, -256, 64, 1024);
const siteOf = (inputs, window = POINTWISE) => ({ definition: { inputs, outputs: 1, window }, bits: 2 });
const decode = (values) => [
  ...subsetQuantizer(siteOf(1), true, POINTS).simulate(Tensor.of(values, [1, values.length, 1])).data,
];
const farthest = (actual, expected) => Math.max(...expected.map((value, at) => Math.abs(value - actual[at])));
const rounded = (weights, grid) => roundToGrid(weights, grid, fitGrid(weights, grid));

function fitted(x, bits, window = POINTWISE) {
  const definition = { inputs: x.length(-1), outputs: 1, window };
  const pass = dfsq.begin({ definition, samples: x.length(0), rows: x.size / x.length(-1) }, dfsq.options.parse({}));
  pass.observe({ transformed: () => x });
  return pass.apply(initialState(definition, { weightBits: 4, activationBits: bits, groupSize: 0 })).activations;
}

test('the universal sets have the sizes that enumeration gives', (t) => {
  const sets = [2, 3, 4, 5].map(universalSet);
  t.deepEqual(
    sets.map((set) => set.length),
    [29, 87, 377, 1295],
  );
  t.deepEqual(
    sets.map((set) => set.filter((value) => value >= 0).length),
    [15, 44, 189, 648],
  );
});

test('the default set is symmetric, fits the stored parts, and takes centroids to its nearest members', (t) => {
  const set = universalSet(4);
  t.true(set.every((value, at) => Number.isInteger(1024 * value) && value + set.at(-1 - at) === 0));
  t.deepEqual(set.slice(-4), [25 / 32, 13 / 16, 7 / 8, 1]);
  t.deepEqual(snapToSet([-0.9, -0.3, 0.1, 0.7, 0.95], set), [-896, -308, 104, 704, 1024]);
  t.deepEqual(snapToSet([0.99, 0.98, 0], set), [0, 1024]);
});

test('a channel is normalized, rounded and decoded as worked by hand', (t) => {
  const { centres, spreads } = snapChannels(Tensor.of([1, 2, 3, 6], [1, 4, 1]), { centred: true });
  t.deepEqual([centres.data[0], spreads.data[0]], [3, 3]);
  t.true(farthest(decode([1, 2, 3, 6]), [1.125, 2.25, 3.1875, 6]) <= 1e-7);
});

test('codes do not change with a gain and an offset, and a constant channel decodes to itself', (t) => {
  const [x, codebook] = [
    randomTensor([1, 200, 1], 0),
    Tensor.of(
      [...POINTS].map((point) => point / 1024),
      [4, 1],
    ),
  ];
  const codesOf = (input) => snapChannels(input, { centred: true, codebook }).values.data;
  t.deepEqual(codesOf(binary('add', binary('mul', x, 37.5), -11)), codesOf(x));
  t.true(farthest(decode([0.3, 0.3, 0.3]), [0.3, 0.3, 0.3].map(Math.fround)) <= 1e-7);
});

// The small image is requantized and the large one folded.
for (const side of [3, 32]) {
  test(`taps beyond the border of a ${side}×${side} image do not add the mean`, (t) => {
    const ones = rounded(new Float32Array(9).fill(1), { rows: 1, taps: 9, channels: 1, groupSize: 0, bits: 8 });
    const forward = subsetQuantizer(siteOf(1, squareWindow(3, 1, 1)), true, POINTS).bind(ones);
    const inside = (at) => (at === 0 || at === side - 1 ? 2 : 3);
    const expected = Array.from(
      { length: side ** 2 },
      (_, at) => 2 * inside(at % side) * inside(Math.floor(at / side)),
    );
    const twos = Tensor.of(new Float32Array(side ** 2).fill(2), [1, side, side, 1]);
    t.true(farthest(forward(twos, {}, {}).data, expected) < 1e-5);
  });
}

for (const [route, shape, window, before] of [
  ['requantized', [2, 9, 7, 6], squareWindow(3, 1, 1), { activation: 'silu' }],
  ['folded', [2, 33, 35, 6], squareWindow(3, 1, 1), { activation: 'relu' }],
  ['folded, strided and upsampled', [2, 17, 18, 6], squareWindow(3, 2, 1), { upsample: 2 }],
  ['folded linear', [2, 1030, 6], POINTWISE, {}],
]) {
  test(`the ${route} product gives the float product of the decoded input`, (t) => {
    const x = binary(
      'add',
      binary('mul', randomTensor(shape, 1), Tensor.of([1, 2, 0.5, 1, 3, 1])),
      randomTensor([6], 2),
    );
    const grid = { rows: 5, taps: tapsOf(window), channels: 6, groupSize: 4, bits: 4 };
    const weights = rounded(randomTensor([30 * grid.taps], 3).data, grid);
    const quantizer = fitted(applyPrologue(x, before), 4, window);
    const [decoded, matrix] = [
      quantizer.simulate(applyPrologue(x, before)),
      Tensor.of(dequantize(weights), [5, 6 * grid.taps]),
    ];
    const outputs = convolve(decoded, matrix, window).shape;
    const after = {
      bias: randomTensor([5], 4),
      shift: randomTensor([2, 5], 5),
      gate: randomTensor([2, 5], 6),
      partial: randomTensor(outputs, 7),
      residual: randomTensor(outputs, 8),
    };
    const expected = convolve(decoded, matrix, window, after);
    t.true(relativeError(toArray(quantizer.bind(weights)(x, before, after)), toArray(expected)) < 0.02);
  });
}

test('k-means finds separate clusters, and keeps a point at zero', (t) => {
  const histogram = new Float32Array(BINS);
  for (const centre of [256, 1030, 1280, 1920]) histogram.fill(1, centre - 20, centre + 21);
  t.true(farthest(clusterCentres(histogram, 4, 3, new Generator(0)), [-0.75, 0, 0.25, 0.875]) < 1e-9);
});

test('on Gaussian channels of any size, 4 bits come near the Lloyd-Max error', (t) => {
  const sizes = Tensor.of([1e-3, 1, 1e3]);
  const x = randomTensor([1, 20000, 3], 0);
  const scaled = binary('mul', x, sizes);
  const error = relativeError(toArray(binary('div', fitted(scaled, 4).simulate(scaled), sizes)), x.data);
  // Max (1960) gives 0.0095 for the best 16 points, and 0.0115 for the best evenly spaced ones.
  t.true(error ** 2 > 0.009 && error ** 2 < 0.0115, `${error ** 2}`);
});

test('an input that is never negative keeps its zeros', (t) => {
  const x = activate('relu', randomTensor([2, 500, 4], 0));
  const quantizer = fitted(x, 3);
  t.false(quantizer.settings.centred);
  t.true(quantizer.simulate(x).data.every((value, at) => x.data[at] > 0 || value === 0));
  t.true(fitted(activate('silu', randomTensor([2, 500, 4], 0)), 3).settings.centred);
});

for (const path of ['assets/fashion-dit/transformer', 'assets/fashion-unet/unet', fixture('unet-dynamo')]) {
  test(`dfsq:w4a4 is nearer to float than rtn:w4a4 on ${path.split('/').slice(-2).join('/')}`, async (t) => {
    const { network } = loadNetwork(path);
    const input = denoiserInput(network, 2);
    const outputOf = () => evaluate(network.layers, () => network.forward(input));
    async function* trajectories({ steps }) {
      for (let step = 0; step < steps; step++) yield { ...input, sample: randomTensor(input.sample.shape, 99 + step) };
    }
    const quantized = (name) =>
      quantizeNetwork(
        network,
        { ...resolveRecipe(name), calibration: { trajectories: 1, steps: 4, seed: 0 } },
        { trajectories },
      );
    const float = outputOf();
    const [subset, plain] = [await quantized('dfsq:w4a4'), await quantized('rtn:w4a4')].map((quantization) => {
      applyQuantization(network, quantization);
      return relativeError(outputOf(), float);
    });
    t.true(subset < plain, `${subset} against ${plain}`);
  });
}
