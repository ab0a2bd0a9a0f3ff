import { join } from 'node:path';
import test from 'ava';
import { type OnnxValue, readOnnx } from '../../formats/onnx.js';
import { storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { loadNetwork } from '../../models/load.js';
import { compileGraph } from '../../models/onnx/graph.js';
import { Generator } from '../../tensor/random.js';
import { type Shape, sizeOf, Tensor } from '../../tensor/tensor.js';
import {
  checkAgainstRuntime,
  denoise,
  denoiserInput,
  feedsOf,
  kernelCalls,
  largestError,
  reference,
  run,
  saved,
} from '../models/onnx/support.js';
import { PUBLIC } from './folder.js';

function picture(shape: Shape, white: number): Tensor {
  return Tensor.of(
    new Generator(0).uniform(sizeOf(shape)).map((value) => value * white),
    shape,
  );
}

test.serial('one faces64 call matches ONNX Runtime, with little between the layers', async (t) => {
  const path = join(PUBLIC, 'faces64/unet/model.onnx');
  const { network } = loadNetwork(path);
  const input = denoiserInput(network, 1);
  const error = largestError(denoise(network, input), (await reference(path, feedsOf(input))).out_sample.data);
  t.log(`off by ${error}`);
  t.true(error < 1e-3);
  // What remains is the copies into skip concatenations, the sinusoids, and the layout of the input and output.
  t.is(kernelCalls(() => denoise(network, input))['element-wise'], 29);
});

test.serial('RLFN x4 matches ONNX Runtime', async (t) => {
  await checkAgainstRuntime(t, join(PUBLIC, 'rlfn/rlfn_x4.onnx'), { image: picture([2, 3, 37, 45], 1) }, 1e-4);
});

test.serial('float16 SqueezeNet matches ONNX Runtime on the same weights in float32', async (t) => {
  const path = join(PUBLIC, 'squeezenet/SqueezeNet_fp16.onnx');
  const model = readOnnx(path);
  const widen = (values: OnnxValue[]): OnnxValue[] => values.map((value) => ({ ...value, dtype: 'F32' }));
  const { inputs, outputs, initializers } = model.graph;
  const weights = new Map(
    [...initializers].map(([name, stored]) => [name, storedFloats(toFloat32(stored), stored.shape)]),
  );
  const wide = saved(t, {
    ...model,
    graph: { ...model.graph, inputs: widen(inputs), outputs: widen(outputs), initializers: weights },
  });
  const feeds = { data_0: picture([1, 3, 224, 224], 255) };
  const error = largestError(
    run(compileGraph(model, path), feeds).softmaxout_1.data,
    (await reference(wide, feeds)).softmaxout_1.data,
  );
  t.log(`off by ${error}`);
  t.true(error < 1e-5);
});
