import { existsSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { UserError } from '../../errors.js';
import { readJson, writeFileAtomic } from '../../formats/files.js';
import { readOnnx, writeOnnx } from '../../formats/onnx.js';
import { prefersOnnx } from '../../formats/weights/checkpoint.js';
import { ONNX_FILE } from '../../formats/weights/source.js';
import { concat } from '../../tensor/layout.js';
import type { Tensor } from '../../tensor/tensor.js';
import { duringCall } from '../call.js';
import type { DenoiserInput, LoadedNetwork, Network } from '../network.js';
import { compileProgram, type Graph } from './graph.js';
import { Program, withoutWeights } from './program.js';
import { imageOutput, readSignature, splitIntoCalls } from './signature.js';
import { onnxUpscaler, takesOnePicture } from './upscaler.js';

const REMAINDER = 'remainder.onnx';

export interface LoadedOnnxNetwork extends LoadedNetwork {
  readonly program: Program;
}

export function isLoadedOnnx(loaded: LoadedNetwork): loaded is LoadedOnnxNetwork {
  return 'program' in loaded;
}

/** The file that `path` stands for, whether or not it exists. */
export function onnxFile(path: string, replaced?: ReadonlySet<string>): string {
  const isFolder = existsSync(path) && statSync(path).isDirectory();
  return !isFolder && /\.onnx$/i.test(path) ? path : join(path, replaced ? REMAINDER : ONNX_FILE);
}

export function isOnnxNetwork(path: string, replaced?: ReadonlySet<string>): boolean {
  const file = onnxFile(path, replaced);
  return file === path || (existsSync(file) && (replaced !== undefined || prefersOnnx(path)));
}

function onnxDenoiser(program: Program, graph: Graph, file: string): { network: Network; config?: unknown } {
  const signature = readSignature(program.model, graph.inputs, file);
  const output = imageOutput(graph.outputs, file);
  const attention = {};

  const forward = (given: DenoiserInput): Tensor => {
    const parts = splitIntoCalls(signature, given).map(({ feeds, samples }) => {
      const timesteps = feeds[signature.slots.get('timesteps')?.name ?? ''] ?? given.timesteps;
      return duringCall({ timesteps, weightBits: given.weightBits, attention }, () =>
        graph.run(feeds, given.reuse)[output.name].narrow(0, 0, samples),
      );
    });
    const [{ shape }, [, channels, height, width]] = [parts[0], given.sample.shape];
    if (![channels, 2 * channels].includes(shape[1]) || shape[2] !== height || shape[3] !== width) {
      throw new UserError(`${file} is not a denoiser: it turns a sample of [${given.sample.shape}] into [${shape}]`);
    }
    return parts.length === 1 ? parts[0] : concat(parts, 0);
  };
  return { config: signature.config, network: { ...signature.denoiser, layers: graph.layers, attention, forward } };
}

function upscalerWithConfig(graph: Graph, file: string): { network: Network; config: unknown } {
  const path = join(dirname(file), 'config.json');
  const network = onnxUpscaler(graph, file, existsSync(path) ? readJson(path) : undefined);
  return { network, config: network.settings };
}

/** The same contract as `loadNetwork`, for an .onnx file or a folder that holds one. */
export function loadOnnxNetwork(path: string, replaced?: ReadonlySet<string>): LoadedOnnxNetwork {
  const file = onnxFile(path, replaced);
  const program = new Program(readOnnx(file), file);
  const graph = compileProgram(program, replaced);
  const { network, config } = takesOnePicture(graph)
    ? upscalerWithConfig(graph, file)
    : onnxDenoiser(program, graph, file);
  return {
    program,
    network,
    async saveRemainder(folder, layers) {
      const dropped = new Set(layers.flatMap((layer) => layer.definition.weightKeys));
      if (config) writeFileAtomic(join(folder, 'config.json'), `${JSON.stringify(config, null, 2)}\n`);
      writeOnnx(join(folder, REMAINDER), withoutWeights(program.model, dropped));
    },
  };
}
