import test from 'ava';
import { withKernels } from '../../models/layer.js';
import { loadNetwork } from '../../models/load.js';
import { compileGraph } from '../../models/onnx/graph.js';
import { fixedSimulation, simulatedKernel, weightMatrix } from '../../quant/layer/simulated-kernel.js';
import { exportDenoiser } from '../../quant/onnx-export.js';
import { binary } from '../../tensor/elementwise.js';
import { scope } from '../../tensor/memory.js';
import { concatenated } from '../../tensor/values.js';
import { onEveryKernel, randomTensor, relativeError } from '../numbers.js';
import { digest, gradientArrays, lossOf, recordedDigests } from '../tensor/gradient-support.js';
import { Sketch } from './onnx/sketch.js';
import { saved } from './onnx/support.js';
import { denoiserInput, folderOf, modelOf } from './support.js';

function learnable(layers) {
  const weights = layers.map(({ definition }) => weightMatrix(definition, definition.readWeight().slice()));
  const kernelOf = ({ definition }, at) =>
    simulatedKernel(definition, { ...fixedSimulation(definition), weight: () => weights[at] });
  return { weights, kernels: new Map(layers.map((layer, at) => [layer, kernelOf(layer, at)])) };
}

/** For the sample, and then for each layer's weight. */
function networkGradients(network, input, options?) {
  const { weights, kernels } = learnable(network.layers);
  return withKernels(kernels, () => gradientArrays([input.sample, ...weights], () => network.forward(input), options));
}

for (const name of ['dit-separate-embedders', 'dit-options', 'unet-scale-shift', 'unet-options', 'sd-options', 'sd2']) {
  test(`${name} has the gradients of diffusers, and the same bits when it recomputes`, (t) => {
    const [{ network }, input] = [loadNetwork(folderOf(t, modelOf(name))), denoiserInput(name)];
    const gradients = networkGradients(network, input);
    const byKey = network.layers.flatMap(({ definition: { weightKeys } }, at) => {
      const size = gradients[at + 1].length / weightKeys.length;
      return weightKeys.map((key, part) => [key, gradients[at + 1].subarray(part * size, (part + 1) * size)]);
    });
    const [found, expected] = [
      [['sample', gradients[0]], ...byKey.sort(([a], [b]) => (a < b ? -1 : 1))],
      recordedDigests(name),
    ];
    t.is(found.length, expected.length);
    for (const [at, [key, values]] of found.entries()) {
      const error = relativeError(digest(values), expected[at]);
      t.true(error < 3e-4, `${key} is off by ${error}`);
    }
    for (const blockBytes of [0, 30_000]) {
      t.is(relativeError(concatenated(networkGradients(network, input, { blockBytes })), concatenated(gradients)), 0);
    }
  });
}

for (const name of ['dit-options', 'unet-scale-shift', 'sd-options']) {
  test(`an ONNX export of ${name} has the network's gradients`, (t) => {
    const loaded = loadNetwork(folderOf(t, modelOf(name, { sample_size: name === 'dit-options' ? 12 : 8 })));
    const [{ channels, height, width }, recorded] = [loaded.network.input, denoiserInput(name)];
    const input = { ...recorded, sample: randomTensor([2, channels, height, width], 1) };
    const { network } = loadNetwork(saved(t, exportDenoiser(loaded)));
    const [found, expected] = [networkGradients(network, input), networkGradients(loaded.network, input)];
    t.is(found.length, expected.length);
    t.true(relativeError(found[0], expected[0]) < 1e-4);
    for (const [at, layer] of loaded.network.layers.entries()) {
      const twin = network.layers.findIndex((each) => each.name === layer.name);
      t.true(relativeError(found[twin + 1], expected[at + 1]) < 1e-4, layer.name);
    }
    t.is(relativeError(concatenated(networkGradients(network, input, { blockBytes: 0 })), concatenated(found)), 0);
  });
}

test("a network's gradients have the same bits on every kernel", (t) => {
  const [{ network }, input] = [loadNetwork(folderOf(t, modelOf('sd-options'))), denoiserInput('sd-options')];
  t.true(onEveryKernel(() => concatenated(networkGradients(network, input))).every(Number.isFinite));
});

test('a layer on its ordinary kernel is an error, not a gap in the gradient', (t) => {
  const [{ network }, input] = [loadNetwork(folderOf(t, modelOf('dit-options'))), denoiserInput('dit-options')];
  t.throws(() => gradientArrays([input.sample], () => network.forward(input)), {
    message: 'layer pos_embed.proj has no gradient',
  });
});

const positive = (g, x) => g.op('Add', g.op('Mul', x, x), 0.5);
const GRAPHS = {
  'grouped convolution': (g) => g.add('Conv', [g.image(), g.input(6, 2, 3, 2)], { group: 2, pads: [1, 0, 2, 1] }),
  'transposed convolution': (g) =>
    g.add('ConvTranspose', [g.image(), g.input(4, 3, 3, 3), g.input(3)], { strides: [2, 2], pads: [1, 1, 0, 1] }),
  pooling: (g) => {
    const window = { kernel_shape: [3, 2], strides: [2, 1], pads: [1, 1, 1, 0] };
    return g.op('Add', g.add('MaxPool', [g.image()], window), g.add('AveragePool', [g.image()], window));
  },
  resizing: (g) => g.add('Resize', [g.image(), '', g.list(1, 1, 1.5, 2)], { mode: 'linear' }),
  'mirrored padding': (g) => g.add('Pad', [g.image(), g.integers([0, 0, 2, 1, 0, 0, 1, 2])], { mode: 'reflect' }),
  'slices with steps': (g) =>
    g.op(
      'Slice',
      g.image(),
      ...[
        [5, 0],
        [0, 5],
        [2, 3],
        [-2, 2],
      ].map((v) => g.integers(v)),
    ),
  'gathering and tiling': (g) => g.op('Tile', g.op('Gather', g.input(4, 3), g.integers([2, 0, 2])), g.integers([2, 3])),
  'depth to space': (g) => g.add('DepthToSpace', [g.conv(g.image())], { blocksize: 2 }),
  'broadcast products': (g) => g.op('MatMul', g.input(2, 1, 3, 5), g.op('Softmax', g.input(4, 5, 6))),
  'norms with computed gains': (g) => g.op('LayerNormalization', g.input(2, 3, 8), g.input(8), g.input(8)),
  'spelled norms': (g) => g.spelledNorm(g.conv(g.silu(g.groupNorm(g.image()))), 0, 2),
  'gates and shifts': (g) => {
    const modulated = g.op('Add', g.op('Mul', g.spelledNorm(g.input(2, 3, 8), -1), g.input(2, 1, 8)), g.input(1, 1, 8));
    return g.op('Add', g.op('Mul', g.linear(modulated), g.input(2, 1, 8)), g.input(2, 3, 8));
  },
  reductions: (g) => g.op('Add', g.op('ReduceL2', g.image(), g.integers([1])), g.op('GlobalMaxPool', g.image())),
  'functions without a kernel': (g) =>
    g.op('Pow', positive(g, g.op('Sin', g.input(3, 7))), g.op('Log', positive(g, g.op('Softplus', g.input(7))))),
  selection: (g) => {
    const [a, b] = [g.input(3, 7), g.input(3, 7)];
    return g.op('Where', g.op('Less', a, b), g.op('LeakyRelu', a), g.op('HardSwish', b));
  },
};

for (const [name, draw] of Object.entries(GRAPHS)) {
  test(`an ONNX graph's gradients are the slopes of its output: ${name}`, (t) => {
    const sketch = new Sketch();
    const result = draw(sketch);
    const graph = compileGraph(sketch.model(result), name);
    const forward = (feeds) => graph.run(feeds)[result];
    const gradients = withKernels(learnable(graph.layers).kernels, () =>
      gradientArrays(Object.values(sketch.feeds), () => forward(sketch.feeds)),
    );
    for (const [at, [key, x]] of Object.entries(sketch.feeds).entries()) {
      const direction = randomTensor(x.shape, 50 + at);
      const lossAt = (by) =>
        scope(
          () => lossOf(forward({ ...sketch.feeds, [key]: binary('add', x, binary('mul', direction, by)) })).data[0],
        );
      const along = gradients[at].reduce((sum, value, index) => sum + value * direction.data[index], 0);
      const error = relativeError([along], [(lossAt(1e-3) - lossAt(-1e-3)) / 2e-3], Math.hypot(...gradients[at]));
      t.true(error < 1e-2, `${key} is off by ${error}`);
    }
  });
}
