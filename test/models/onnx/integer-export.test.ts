import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import fc from 'fast-check';
import * as ort from 'onnxruntime-node';
import { type OnnxModel, readOnnx } from '../../../formats/onnx.js';
import { byteLength } from '../../../formats/weights/stored-tensor.js';
import { weightsIn } from '../../../models/layer.js';
import { loadNetwork } from '../../../models/load.js';
import type { DenoiserInput, Network } from '../../../models/network.js';
import { openRuntimeDenoiser } from '../../../models/onnx/runtime-session.js';
import { packagePath } from '../../../paths.js';
import { exportDenoiser } from '../../../quant/onnx-export.js';
import { POINTWISE, squareWindow } from '../../../tensor/spatial/window.js';
import { Tensor } from '../../../tensor/tensor.js';
import { sumOf } from '../../../tensor/values.js';
import { tempFolder } from '../../formats/support.js';
import { denoise, denoiserInput, feedsOf, quantized, random, reference, relativeError, saved } from './support.js';
import { extremeLayer, oneLayer, withBranch } from './toys.js';

const W8A8 = { weightBits: 8, activationBits: 8 };

/** The file gives the kernels' output under ONNX Runtime, with and without its optimizer, and on our own runner. */
async function checkExact(
  t: ExecutionContext,
  exported: OnnxModel,
  network: Network,
  input: DenoiserInput,
): Promise<void> {
  const path = saved(t, exported);
  const session = await openRuntimeDenoiser(path, { threads: 1 });
  const unoptimized = (await reference(path, feedsOf(input))).out_sample.data;
  for (const actual of [await session(input), unoptimized, denoise(loadNetwork(path).network, input)]) {
    const error = relativeError(actual, denoise(network, input));
    t.true(error < 1e-5, `off by ${error}`);
  }
  await session.close();
}

test('ONNX Runtime, with its default options, keeps every layer a product of bytes', async (t) => {
  const model = await quantized(loadNetwork(packagePath('assets', 'fashion-unet', 'unet')), W8A8);
  const [exported, optimizedModelFilePath] = [exportDenoiser(model), join(tempFolder(t), 'optimized.onnx')];
  t.deepEqual(exported.domainOpsets, {});
  const options = { optimizedModelFilePath, intraOpNumThreads: 1, logSeverityLevel: 3 } as const;
  await (await ort.InferenceSession.create(saved(t, exported), options)).release();
  const { nodes, initializers } = readOnnx(optimizedModelFilePath).graph;
  const count = (pattern: RegExp): number => nodes.filter(({ opType }) => pattern.test(opType)).length;
  t.deepEqual([count(/^MatMulIntegerToFloat$/), count(/^If$|Conv/)], [model.network.layers.length, 0]);
  t.true(sumOf([...initializers.values()], byteLength) < 1.5 * weightsIn(model.network.layers));
});

for (const [kind, window] of Object.entries({ linear: POINTWISE, convolution: squareWindow(3, 1, 1) })) {
  test(`extreme codes in a ${kind} layer are exact, also in the branch for CPUs without VNNI`, async (t) => {
    const model = await quantized(extremeLayer(window), W8A8);
    const [exported, input] = [exportDenoiser(model), denoiserInput(model.network, 2)];
    t.true(exported.graph.nodes.some(({ opType }) => opType === 'If'));
    await checkExact(t, exported, model.network, input);
    const unsigned = await reference(saved(t, withBranch(exported, 'else_branch')), feedsOf(input));
    t.true(relativeError(unsigned.out_sample.data, denoise(model.network, input)) < 1e-5);
  });
}

test('only a layer whose pairs of products can pass 16 bits has that branch', async (t) => {
  for (const [weightBits, groupSize, activationBits, branches] of [
    [7, 0, 8, false],
    [8, 0, 7, false],
    [4, 16, 4, false],
    [4, 16, 8, true],
  ] as const) {
    const { graph } = exportDenoiser(await quantized(oneLayer(POINTWISE), { weightBits, groupSize, activationBits }));
    t.is(
      graph.nodes.some(({ opType }) => opType === 'If'),
      branches,
      `W${weightBits}A${activationBits}`,
    );
  }
});

test('each sample is padded with its own zero, and a blank one gives the bias', async (t) => {
  const model = await quantized(oneLayer(squareWindow(3, 1, 1)), W8A8);
  const input = denoiserInput(model.network, 3);
  const { data, shape, size } = input.sample;
  const values = data.map((value, at) => [value + 2, 0, 100 * (value - 2)][Math.floor((3 * at) / size)]);
  await checkExact(t, exportDenoiser(model), model.network, { ...input, sample: Tensor.of(values, shape) });
});

test('any kernel, stride, dilation and padding is exact', async (t) => {
  const [side, padding] = [fc.integer({ min: 1, max: 3 }), fc.nat(2)];
  const pair = fc.tuple(side, side);
  const windows = fc.record({
    kernel: pair,
    stride: pair,
    dilation: pair,
    padding: fc.tuple(padding, padding, padding, padding),
  });
  for (const window of fc.sample(windows, { seed: 1, numRuns: 12 })) {
    const model = await quantized(oneLayer(window, { sides: [7, 9] }), W8A8);
    const input = denoiserInput(model.network, 2);
    const actual = (await reference(saved(t, exportDenoiser(model)), feedsOf(input))).out_sample.data;
    const expected = denoise(model.network, input);
    t.true(actual.length === expected.length && relativeError(actual, expected) < 1e-5, JSON.stringify(window));
  }
});

test('a graph that leaves the image size free still takes any size', async (t) => {
  const float = exportDenoiser(oneLayer(squareWindow(3, 1, 1)));
  for (const image of [float.graph.inputs[0], float.graph.outputs[0]]) image.dims?.splice(2, 2, 'height', 'width');
  const model = await quantized(loadNetwork(saved(t, float)), W8A8);
  const input = denoiserInput(model.network, 2);
  await checkExact(t, exportDenoiser(model), model.network, {
    ...input,
    sample: random([2, input.sample.shape[1], 6, 5]),
  });
});
