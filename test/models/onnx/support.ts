import { join } from 'node:path';
import type { ExecutionContext } from 'ava';
import * as ort from 'onnxruntime-node';
import { type OnnxModel, type OnnxValue, readOnnx, writeOnnx } from '../../../formats/onnx.js';
import { startProfile } from '../../../kernels/profile.js';
import { configure } from '../../../kernels/runtime.js';
import { mapConditioning } from '../../../models/conditioning.js';
import { evaluate } from '../../../models/evaluate.js';
import type { DenoiserInput, LoadedNetwork, Network } from '../../../models/network.js';
import { compileGraph, type Graph } from '../../../models/onnx/graph.js';
import { packagePath } from '../../../paths.js';
import { applyQuantization } from '../../../quant/quantization.js';
import { quantizeNetwork } from '../../../quant/quantize.js';
import { type RecipeInput, resolveRecipe } from '../../../quant/recipes/recipe.js';
import type { LoadedDenoiser } from '../../../quant/saved-model.js';
import { toArray } from '../../../tensor/layout.js';
import { scope } from '../../../tensor/memory.js';
import { Generator } from '../../../tensor/random.js';
import { type Shape, sizeOf, Tensor } from '../../../tensor/tensor.js';
import { tempFolder } from '../../formats/support.js';

configure({ threads: 1 });

export type Feeds = Record<string, Tensor>;

export function fixture(name: string): string {
  return packagePath('test', 'fixtures', 'onnx', `${name}.onnx`);
}

export function random(shape: Shape, seed = 0): Tensor {
  return Tensor.of(new Generator(seed).normal(sizeOf(shape)), shape);
}

export function denoiserInput({ input, classes, conditioning: { context } }: Network, batch: number): DenoiserInput {
  const each = (value: (index: number) => number): Tensor =>
    Tensor.of(Array.from({ length: batch }, (_, index) => value(index)));
  return {
    sample: random([batch, input.channels, input.height, input.width]),
    timesteps: each((index) => 7 + 90 * index),
    conditioning: {
      ...(classes && { labels: each((index) => (index + 1) % classes) }),
      ...(context && { context: random([batch, 5, context.axes[1]], 1) }),
    },
  };
}

export function sampleOf(input: DenoiserInput, index: number): DenoiserInput {
  const { sample, timesteps, conditioning } = input;
  const one = (tensor: Tensor): Tensor => tensor.narrow(0, index, 1);
  return {
    sample: one(sample),
    timesteps: one(timesteps),
    conditioning: mapConditioning(conditioning, one),
  };
}

export function feedsOf({ sample, timesteps, conditioning: { labels, context } = {} }: DenoiserInput): Feeds {
  return {
    sample,
    timestep: timesteps,
    ...(labels && { class_labels: labels }),
    ...(context && { encoder_hidden_states: context }),
  };
}

function toRuntime({ dtype }: OnnxValue, tensor: Tensor): ort.Tensor {
  const values = toArray(tensor);
  if (dtype === 'I64') return new ort.Tensor(BigInt64Array.from(values, BigInt), tensor.shape);
  return new ort.Tensor(values, tensor.shape);
}

/** What ONNX Runtime gives when it runs the nodes as they are written. */
export async function reference(path: string, feeds: Feeds): Promise<Feeds> {
  const session = await ort.InferenceSession.create(path, {
    graphOptimizationLevel: 'disabled',
    intraOpNumThreads: 1,
    logSeverityLevel: 3,
    extra: { session: { disable_quant_qdq: '1' } },
  });
  const inputs = readOnnx(path).graph.inputs.map((input) => [input.name, toRuntime(input, feeds[input.name])]);
  const outputs = Object.entries(await session.run(Object.fromEntries(inputs)));
  const results = outputs.map(([name, { data, dims }]) => [
    name,
    Tensor.of(Array.from(data as Float32Array, Number), dims),
  ]);
  await session.release();
  return Object.fromEntries(results);
}

export function run(graph: Graph, feeds: Feeds): Feeds {
  return scope(() =>
    Object.fromEntries(
      Object.entries(graph.run(feeds)).map(([name, out]) => [name, Tensor.of(toArray(out), out.shape)]),
    ),
  );
}

export function largestError(actual: Float32Array, expected: Float32Array): number {
  if (actual.length !== expected.length) return Infinity;
  return actual.reduce((most, value, index) => Math.max(most, Math.abs(value - expected[index])), 0);
}

export async function checkAgainstRuntime(
  t: ExecutionContext,
  path: string,
  feeds: Feeds,
  tolerance: number,
): Promise<Graph> {
  const graph = compileGraph(readOnnx(path), path);
  const actual = run(graph, feeds);
  for (const [name, expected] of Object.entries(await reference(path, feeds))) {
    t.deepEqual(actual[name].shape, expected.shape, name);
    const error = largestError(actual[name].data, expected.data);
    t.true(error <= tolerance, `${name} is off by ${error}`);
  }
  return graph;
}

/** How often `body` calls each kind of kernel: fp32, norm, stage, attention, element-wise... */
export function kernelCalls(body: () => unknown): Record<string, number> {
  const stop = startProfile();
  body();
  const calls: Record<string, number> = {};
  for (const row of stop()) {
    const [kind] = row.operator.split(' ');
    calls[kind] = (calls[kind] ?? 0) + row.calls;
  }
  return calls;
}

export function denoise(network: Network, input: DenoiserInput): Float32Array {
  return evaluate(network.layers, () => network.forward(input));
}

/** Rounds to nearest, and moves the network onto the integer kernels. */
export async function quantized(
  float: LoadedNetwork,
  recipe: Omit<RecipeInput, 'passes'>,
): Promise<Required<LoadedDenoiser>> {
  const settings = {
    async *trajectories(): AsyncIterable<DenoiserInput> {
      yield denoiserInput(float.network, 1);
    },
  };
  const quantization = await quantizeNetwork(
    float.network,
    resolveRecipe({ ...recipe, passes: [{ method: 'rtn' }] }),
    settings,
  );
  applyQuantization(float.network, quantization);
  return { ...float, quantization };
}

/** The size of the difference as a share of the size of `expected`, both as root mean squares. */
export function relativeError(actual: Float32Array, expected: Float32Array): number {
  const norm = (values: Float32Array): number => Math.sqrt(values.reduce((sum, value) => sum + value * value, 0));
  return norm(expected.map((value, index) => value - actual[index])) / norm(expected);
}

export function saved(t: ExecutionContext, model: OnnxModel): string {
  const path = join(tempFolder(t), 'model.onnx');
  writeOnnx(path, model);
  return path;
}
