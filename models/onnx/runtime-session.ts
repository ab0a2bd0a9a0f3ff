// Runs an ONNX denoiser through the optional onnxruntime-node, and so on its GPU providers.
import { UserError } from '../../errors.js';
import { messageOf } from '../../formats/file-errors.js';
import { type OnnxValue, readOnnx } from '../../formats/onnx.js';
import { usableCores } from '../../kernels/cores.js';
import { currentSettings } from '../../kernels/runtime.js';
import { concat, toArray } from '../../tensor/layout.js';
import { Tensor } from '../../tensor/tensor.js';
import type { DenoiserInput } from '../network.js';
import { onnxFile } from './denoiser.js';
import { importRuntimeWith, providerRemedy } from './runtime.js';
import { imageOutput, readSignature, type Signature, splitIntoCalls } from './signature.js';

export interface RuntimeOptions {
  /** An execution provider, such as cpu (the default), cuda, dml or coreml. */
  readonly provider?: string;
  readonly threads?: number;
}

export interface RuntimeDenoiser extends Pick<Signature, 'denoiser'> {
  (input: DenoiserInput): Promise<Float32Array>;
  close(): Promise<void>;
}

const ENCODERS: Record<string, ((values: Float32Array) => ArrayBufferView) | undefined> = {
  F32: (values) => values,
  F64: (values) => Float64Array.from(values),
  I32: (values) => Int32Array.from(values, Math.round),
  I64: (values) => BigInt64Array.from(values, (value) => BigInt(Math.round(value))),
};

function failure(what: string, remedy = ''): (error: unknown) => never {
  return (error) => {
    throw new UserError(`${what}: ${messageOf(error).trim().split('\n')[0]}${remedy}`);
  };
}

export async function openRuntimeDenoiser(
  path: string,
  { provider = 'cpu', threads = currentSettings().threads }: RuntimeOptions = {},
): Promise<RuntimeDenoiser> {
  const file = onnxFile(path);
  const model = readOnnx(file);
  const signature = readSignature(model, model.graph.inputs, file);
  const output = imageOutput(model.graph.outputs, file);
  const refuse = ({ name, dtype }: OnnxValue): never => {
    throw new UserError(
      `${file}: ${name} is ${dtype}, which the ONNX Runtime backend cannot exchange; use the native backend`,
    );
  };
  if (output.dtype !== 'F32') refuse(output);
  const encoders = model.graph.inputs.map(
    (input) => [input.name, ENCODERS[input.dtype ?? ''] ?? refuse(input)] as const,
  );
  const runtime = await importRuntimeWith(provider);
  const session = await runtime.InferenceSession.create(file, {
    executionProviders: [provider],
    // Left to itself it counts the machine's cores, whatever the quota.
    intraOpNumThreads: Math.min(threads, usableCores()),
    // Failures come back as exceptions.
    logSeverityLevel: 4,
    // Otherwise it swaps in integer kernels that round again, and that saturate on a CPU without VNNI.
    extra: { session: { disable_quant_qdq: '1' } },
  }).catch(failure(`ONNX Runtime cannot open ${file} with the provider "${provider}"`, providerRemedy(provider)));

  const denoise = async (input: DenoiserInput): Promise<Float32Array> => {
    const fixed = signature.slots.get('sample')?.dims?.slice(2) ?? [];
    if (fixed.some((side, axis) => typeof side === 'number' && side !== input.sample.length(2 + axis))) {
      throw new UserError(
        `${file} is made for one image size, with an input of ${fixed.toReversed().join('x')}; leave out --width and --height`,
      );
    }
    // All is copied before the first await, since the input may be borrowed from a scope.
    const calls = splitIntoCalls(signature, input).map(({ feeds, samples }) => {
      const entries = encoders.map(([name, encode]) => [
        name,
        new runtime.Tensor(encode(toArray(feeds[name])), feeds[name].shape),
      ]);
      return { feeds: Object.fromEntries(entries), samples };
    });
    const parts: Tensor[] = [];
    for (const { feeds, samples } of calls) {
      const results = await session.run(feeds, [output.name]).catch(failure(`ONNX Runtime cannot run ${file}`));
      const { data, dims } = results[output.name];
      parts.push(Tensor.of(data as Float32Array, dims).narrow(0, 0, samples));
    }
    return toArray(concat(parts, 0));
  };
  return Object.assign(denoise, { denoiser: signature.denoiser, close: () => session.release() });
}
