import test, { type ExecutionContext } from 'ava';
import { storedFloats } from '../../../formats/weights/stored-tensor.js';
import { loadNetwork } from '../../../models/load.js';
import { openRuntimeDenoiser } from '../../../models/onnx/runtime-session.js';
import { packagePath } from '../../../paths.js';
import { type ExportForm, exportDenoiser } from '../../../quant/onnx-export.js';
import { type LoadedDenoiser, loadDenoiser, saveQuantized } from '../../../quant/saved-model.js';
import { attention } from '../../../tensor/attention.js';
import { binary, unary } from '../../../tensor/elementwise.js';
import { dense, toArray } from '../../../tensor/layout.js';
import { applyPrologue } from '../../../tensor/prologue.js';
import { POINTWISE, squareWindow } from '../../../tensor/spatial/window.js';
import { Tensor } from '../../../tensor/tensor.js';
import { refusal, tempFolder } from '../../formats/support.js';
import { denoise, denoiserInput, fixture, quantized, relativeError, saved } from './support.js';
import { oneLayer, toy } from './toys.js';

const EXACT = 1e-5;
const NETWORKS = {
  'fashion-dit': packagePath('assets', 'fashion-dit', 'transformer'),
  'fashion-unet': packagePath('assets', 'fashion-unet', 'unet'),
};

/** The export gives the model's output under ONNX Runtime, and on our own runner. */
async function checkExport(
  t: ExecutionContext,
  model: LoadedDenoiser,
  tolerance: number,
  form?: ExportForm,
): Promise<string[]> {
  const exported = exportDenoiser(model, form);
  const [path, input] = [saved(t, exported), denoiserInput(model.network, 3)];
  const [session, { network }] = [await openRuntimeDenoiser(path, { threads: 1 }), loadNetwork(path)];
  for (const actual of [await session(input), denoise(network, input)]) {
    const error = relativeError(actual, denoise(model.network, input));
    t.true(error < tolerance, `off by ${error}`);
  }
  await session.close();
  const { classes, nullClass, conditioning } = model.network;
  t.like(network, { input: model.network.input, classes, nullClass, conditioning });
  return [
    ...exported.graph.nodes.map(({ opType }) => opType),
    ...[...exported.graph.initializers.values()].map(({ dtype }) => dtype),
  ];
}

for (const [name, folder] of Object.entries(NETWORKS)) {
  test(`${name} exports in float`, async (t) => {
    await checkExport(t, loadNetwork(folder), EXACT);
  });
  for (const weightBits of [8, 4]) {
    // A last-bit difference flips some activation codes, and the flips spread. The single layers below are exact.
    test(`${name} exports at W${weightBits}A8`, async (t) => {
      const model = await quantized(loadNetwork(folder), { weightBits, activationBits: 8 });
      t.true((await checkExport(t, model, 1e-2)).includes('MatMulInteger'));
      t.is((await checkExport(t, model, 1e-2, 'qdq')).includes('MatMulNBits'), weightBits === 4);
    });
  }
}

test("Stable Diffusion's UNet exports", async (t) => {
  await checkExport(t, loadNetwork(packagePath('test', 'fixtures', 'pipelines', 'sd1', 'unet')), EXACT);
});

for (const [kind, window, weightBits, groupSize, activationBits, form] of [
  ['linear', POINTWISE, 8, 0, 8, 'I8'],
  ['linear', POINTWISE, 6, 16, 6, 'I8'],
  ['linear', POINTWISE, 4, 32, 8, 'MatMulNBits'],
  ['linear', POINTWISE, 3, 0, 4, 'MatMulNBits'],
  ['linear', POINTWISE, 4, 12, 8, 'I4'],
  ['convolution', squareWindow(3, 1, 1), 8, 0, 8, 'I8'],
  ['convolution', squareWindow(3, 1, 1), 4, 16, 4, 'I4'],
  ['convolution', squareWindow(3, 1, 1), 4, 0, 8, 'I4'],
] as const) {
  test(`a W${weightBits}A${activationBits} ${kind} layer with groups of ${groupSize} exports exactly, as integers and as ${form}`, async (t) => {
    const model = await quantized(oneLayer(window), { weightBits, groupSize, activationBits });
    t.true((await checkExport(t, model, EXACT)).includes('MatMulInteger'));
    t.true((await checkExport(t, model, EXACT, 'qdq')).includes(form));
  });
}

test('operators outside a layer export', async (t) => {
  const forward = (pixels: Tensor): Tensor => {
    const large = applyPrologue(
      pixels,
      { norm: { groups: 2, epsilon: 0.1 }, activation: 'quickGelu', upsample: 2 },
      [1, 0, 0, 1],
    );
    const corner = dense(large.narrow(1, 0, 3).narrow(2, 5, 4));
    return binary('max', unary('tanh', corner), pixels.narrow(-1, 1, 1).expand(pixels.shape));
  };
  await checkExport(t, toy([], forward), EXACT);
});

test('a denoiser that came from ONNX exports, in float and from a saved quantized folder', async (t) => {
  const [float, folder] = [loadNetwork(fixture('dit-torchscript')), tempFolder(t)];
  await checkExport(t, float, EXACT);
  await saveQuantized(folder, float, (await quantized(float, { weightBits: 4, activationBits: 8 })).quantization);
  t.true((await checkExport(t, loadDenoiser(folder), 1e-2)).includes('MatMulInteger'));
  t.true((await checkExport(t, loadDenoiser(folder), 1e-2, 'qdq')).includes('MatMulNBits'));
});

test('a part of a quantized layer that has no ONNX form is refused by name', async (t) => {
  const model = await quantized(oneLayer(POINTWISE), { weightBits: 8, activationBits: 8 });
  const [[name, { settings, tensors }]] = model.quantization.layers;
  const layer = { settings, tensors: new Map([...tensors, ['codebook', storedFloats(Float32Array.of(1), [1])]]) };
  const quantization = { ...model.quantization, layers: new Map([[name, layer]]) };
  t.throws(() => exportDenoiser({ ...model, quantization }), refusal(/cannot express the codebook of layer only/));
});

test('what the trace cannot follow is refused, and not frozen as a constant', (t) => {
  t.throws(
    () => exportDenoiser(toy([], (pixels) => Tensor.of(toArray(pixels), pixels.shape))),
    refusal(/depends on the batch/),
  );
  t.throws(() => exportDenoiser(toy([], (x) => attention(x, x, x, { heads: 2, causal: true }))), refusal(/causal/));
});
