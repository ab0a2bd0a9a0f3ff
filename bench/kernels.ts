// Times our layers beside ONNX Runtime's at DiT-XL/2's shapes, then a whole faces64 step. It needs no Python.
// Usage: npm run bench -- [--threads N]
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import ort from 'onnxruntime-node';
import { type OnnxNode, writeOnnx } from '../formats/onnx.js';
import { type StoredTensor, storedArray, storedBytes, storedFloats } from '../formats/weights/stored-tensor.js';
import { configure } from '../kernels/runtime.js';
import { evaluate } from '../models/evaluate.js';
import { withScratchFolder } from '../pipelines/scratch.js';
import { applyQuantization } from '../quant/quantization.js';
import { quantizeNetwork } from '../quant/quantize.js';
import { resolveRecipe } from '../quant/recipes/recipe.js';
import { loadDenoiser } from '../quant/saved-model.js';
import { scope } from '../tensor/memory.js';
import { floatProduct, integerProduct, packFloats } from '../tensor/product.js';
import { quantizeActivations } from '../tensor/prologue.js';
import { fitGrid, packIntegers, roundToGrid } from '../tensor/quantized/integer-matrix.js';
import { Generator } from '../tensor/random.js';
import { POINTWISE } from '../tensor/spatial/window.js';
import { Tensor } from '../tensor/tensor.js';
import { describeMachine, duration, markdownTable, median } from './timing.js';
import { FACES_FOLDER } from './workloads.js';

const TOKENS = 512;
const GROUP = 64;
const ROUNDS = 7;
const RUNS = 3;
/** ONNX Runtime's threads spin for a while after a run. */
const SETTLE_MILLISECONDS = 60;
const BASELINE = 'ORT FP32';
const LAYERS = {
  'Q, K, V': [1152, 3456],
  'attention out': [1152, 1152],
  'MLP in': [1152, 4608],
  'MLP out': [4608, 1152],
};

type Jobs = Record<string, () => unknown>;

const { values: flags } = parseArgs({ options: { threads: { type: 'string' } } });
const { threads } = configure({ threads: flags.threads ? Number(flags.threads) : undefined });

/** Each job's median time and its speed relative to the baseline, from interleaved runs. */
async function race(jobs: Jobs): Promise<string[]> {
  const times = new Map(Object.keys(jobs).map((name) => [name, [] as number[]]));
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, job] of Object.entries(jobs)) {
      await setTimeout(SETTLE_MILLISECONDS);
      await job();
      for (let run = 0; run < RUNS; run++) {
        const began = performance.now();
        await job();
        times.get(name)?.push((performance.now() - began) / 1000);
      }
    }
  }
  const baseline = median(times.get(BASELINE) ?? []);
  return [...times.values()].map(median).map((seconds) => `${duration(seconds)} (${(baseline / seconds).toFixed(2)}×)`);
}

async function runtimeJob(path: string, inputs: Record<string, Tensor>): Promise<() => unknown> {
  const extra = { session: { disable_quant_qdq: '1' } };
  const session = await ort.InferenceSession.create(path, { intraOpNumThreads: threads, extra });
  const feeds = Object.fromEntries(
    Object.entries(inputs).map(([name, { data, shape }]) => [name, new ort.Tensor(data, shape)]),
  );
  return () => session.run(feeds);
}

function runtimeLayer(
  x: Tensor,
  node: Pick<OnnxNode, 'opType' | 'domain' | 'attributes'>,
  weights: StoredTensor[],
): Promise<() => unknown> {
  const initializers = new Map(weights.map((weight, index) => [`w${index}`, weight]));
  const axis = { type: 'int' as const, value: 1 };
  const graph = {
    name: 'layer',
    nodes: [
      { ...node, name: 'layer', inputs: ['x', ...initializers.keys()], outputs: ['product'] },
      // Only one row comes back, so that ONNX Runtime is not charged for copying its result to JavaScript.
      { name: 'row', opType: 'Gather', domain: '', attributes: { axis }, inputs: ['product', 'zero'], outputs: ['y'] },
    ],
    initializers: new Map([...initializers, ['zero', storedArray('I32', new Int32Array(1), [])]]),
    inputs: [{ name: 'x', dtype: 'F32' as const, dims: [...x.shape] }],
    outputs: [{ name: 'y', dtype: 'F32' as const, dims: undefined }],
  };
  return withScratchFolder(async (folder) => {
    writeOnnx(join(folder, 'layer.onnx'), { opset: 18, domainOpsets: { 'com.microsoft': 1 }, graph, metadata: {} });
    return runtimeJob(join(folder, 'layer.onnx'), { x });
  });
}

async function layerJobs(inputs: number, outputs: number): Promise<Jobs> {
  const random = new Generator(0);
  const x = Tensor.of(random.normal(TOKENS * inputs), [1, TOKENS, inputs]);
  const weight = random.normal(outputs * inputs);
  const floats = packFloats(Tensor.of(weight, [outputs, inputs]));
  const ours = (bits: number, activationBits: number): (() => void) => {
    const grid = { rows: outputs, taps: 1, channels: inputs, groupSize: bits < 8 ? GROUP : 0, bits };
    const packed = packIntegers(roundToGrid(weight, grid, fitGrid(weight, grid)));
    return () =>
      scope(() => void integerProduct(quantizeActivations(x, {}, POINTWISE, activationBits), packed, POINTWISE));
  };
  const bytes = new Int8Array(weight.map((value) => 20 * value));
  const scales = (count: number): StoredTensor => storedFloats(new Float32Array(count).fill(0.05), [count]);
  const nibbles = storedBytes(new Uint8Array(bytes.buffer, 0, bytes.length / 2), [outputs, inputs / GROUP, GROUP / 2]);
  const settings = Object.entries({ K: inputs, N: outputs, bits: 4, block_size: GROUP, accuracy_level: 4 });
  const attributes = Object.fromEntries(settings.map(([name, value]) => [name, { type: 'int' as const, value }]));
  const domain = 'com.microsoft';
  return {
    [BASELINE]: await runtimeLayer(x, { opType: 'MatMul', domain: '', attributes: {} }, [
      storedFloats(weight, [inputs, outputs]),
    ]),
    'ORT INT8': await runtimeLayer(x, { opType: 'DynamicQuantizeMatMul', domain, attributes: {} }, [
      storedBytes(bytes, [inputs, outputs]),
      scales(outputs),
    ]),
    'ORT MatMulNBits': await runtimeLayer(x, { opType: 'MatMulNBits', domain, attributes }, [
      nibbles,
      scales((outputs * inputs) / GROUP),
    ]),
    FP32: () => scope(() => void floatProduct(x, floats)),
    W8A8: ours(8, 8),
    W4A8: ours(4, 8),
    W4A4: ours(4, 4),
  };
}

async function facesJobs(): Promise<Jobs> {
  const folder = join(FACES_FOLDER, 'unet');
  const input = {
    sample: Tensor.of(new Generator(0).normal(3 * 64 * 64), [1, 3, 64, 64]),
    timesteps: Tensor.of([200]),
  };
  const ours = async (bits?: string): Promise<() => unknown> => {
    const { network } = loadDenoiser(folder);
    const trajectories = async function* (): AsyncGenerator<typeof input> {
      yield input;
    };
    if (bits)
      applyQuantization(network, await quantizeNetwork(network, resolveRecipe(`rtn:${bits}`), { trajectories }));
    return () => evaluate(network.layers, () => network.forward(input));
  };
  return {
    [BASELINE]: await runtimeJob(join(folder, 'model.onnx'), { sample: input.sample, timestep: input.timesteps }),
    FP32: await ours(),
    W8A8: await ours('w8a8'),
    W4A8: await ours('w4a8'),
  };
}

console.log(`${describeMachine()}, ONNX Runtime ${ort.env.versions.node}\n`);
const rows: string[][] = [];
let columns: string[] = [];
for (const [name, [inputs, outputs]] of Object.entries(LAYERS)) {
  const jobs = await layerJobs(inputs, outputs);
  columns = Object.keys(jobs);
  rows.push([`${name}, ${TOKENS}×${inputs}×${outputs}`, ...(await race(jobs))]);
}
console.log(`${markdownTable(['Layer', ...columns], rows)}\n`);
if (existsSync(FACES_FOLDER)) {
  const jobs = await facesJobs();
  console.log(markdownTable(['Model', ...Object.keys(jobs)], [['faces64, one step', ...(await race(jobs))]]));
} else {
  console.log('faces64 was not timed: set DIFFQUANT_PUBLIC to the folder that holds it.');
}
