import { UserError } from '../../errors.js';
import { fileError, messageOf } from '../../formats/file-errors.js';
import type { OnnxModel } from '../../formats/onnx.js';
import { currentSettings } from '../../kernels/runtime.js';
import { compileGraph, type Graph } from '../../models/onnx/graph.js';
import { importRuntime } from '../../models/onnx/runtime.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';

interface Ports {
  readonly input: string;
  readonly outputs: readonly string[];
}

/** Gives the values of the outputs, in order. */
type FeatureGraph = (images: Tensor) => Promise<Float32Array[]>;

async function onRuntime(path: string, { input, outputs }: Ports, refusal: UserError): Promise<FeatureGraph> {
  const runtime = await importRuntime();
  if (!runtime)
    throw new UserError(`${refusal.message}. Install onnxruntime-node to run this extractor there`, {
      code: 'MISSING_DEPENDENCY',
    });
  const fail = (error: unknown): never => {
    throw fileError(path, `ONNX Runtime cannot run it: ${messageOf(error)}`);
  };
  const options = { intraOpNumThreads: currentSettings().threads, logSeverityLevel: 4 };
  const session = await runtime.InferenceSession.create(path, options).catch(fail);
  return async ({ data, shape }) => {
    const results = await session.run({ [input]: new runtime.Tensor(data, shape) }, outputs).catch(fail);
    return outputs.map((output) => Float32Array.from(results[output].data as Float32Array));
  };
}

/** Runs on our own graph runner, and moves to ONNX Runtime if that refuses the graph. */
export function featureGraph(path: string, model: OnnxModel, ports: Ports): FeatureGraph {
  let graph: Graph | undefined;
  let fallback: FeatureGraph | undefined;
  return async (images) => {
    if (fallback) return fallback(images);
    try {
      graph ??= compileGraph(model, path);
      const { run } = graph;
      return scope(() => {
        const results = run({ [ports.input]: images });
        return ports.outputs.map((output) => toArray(results[output]));
      });
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      fallback = await onRuntime(path, ports, error);
      return fallback(images);
    }
  };
}
