// The weights of a graph that Optimum exported, under the names that PyTorch had for them. The exporter folds many into
// nameless constants, but names each node after its module. With its config, the network then runs as any other does.
import { join } from 'node:path';
import { fileError } from '../../formats/file-errors.js';
import { type OnnxNode, readOnnx } from '../../formats/onnx.js';
import { folderSource, ONNX_FILE, type WeightSource } from '../../formats/weights/source.js';
import type { StoredTensor } from '../../formats/weights/stored-tensor.js';
import { transposedMatrix } from '../../formats/weights/views.js';

/** By operator: the parameter that each input is, if it is a stored tensor. */
const PARAMETERS = new Map<string, readonly string[]>([
  ['Conv', ['', 'weight', 'bias']],
  ['Gemm', ['', 'weight', 'bias']],
  ['LayerNormalization', ['', 'weight', 'bias']],
  ['MatMul', ['', 'weight']],
  ['Gather', ['weight']],
  ['Mul', ['weight', 'weight']],
  ['Add', ['bias', 'bias']],
]);

/** The modules that have parameters, without any that an export has wrapped around them. */
const MODULE =
  /(?:^|\.)((?:embeddings|encoder|decoder)\..*(?:embedding|norm\w*|conv\w*|proj|fc\d|to_[qkv]|to_out\.0|query|key|value|proj_attn)|final_layer_norm|text_projection|(?:post_)?quant_conv)$/;

function isTransposed({ opType, attributes }: OnnxNode): boolean {
  return opType === 'MatMul' || (opType === 'Gemm' && !attributes.transB?.value);
}

function parametersOf(path: string): [string, StoredTensor][] {
  const { nodes, initializers } = readOnnx(path).graph;
  const refuse = (cause: string): never => {
    throw fileError(
      path,
      `${cause}; export it again with Optimum, unoptimized, or give the model in the diffusers layout`,
    );
  };
  const changed = nodes.find(({ opType, domain }) => /Quantize|Integer|^QLinear/.test(opType) || domain !== '');
  if (changed) refuse(`it has been quantized or optimized (${changed.opType})`);
  const stored = new Map(initializers);
  const found = nodes.flatMap((node) => {
    const { opType, inputs, outputs, name } = node;
    // Equal tensors are stored once.
    const same = opType === 'Identity' && stored.get(inputs[0]);
    if (same) stored.set(outputs[0], same);
    const module = MODULE.exec(name.split('/').slice(0, -1).join('.'))?.[1];
    return (PARAMETERS.get(opType) ?? []).flatMap((part, at): [string, StoredTensor][] => {
      const tensor = stored.get(inputs[at]);
      if (!(module && part && tensor)) return [];
      return [[`${module}.${part}`, part === 'weight' && isTransposed(node) ? transposedMatrix(tensor) : tensor]];
    });
  });
  return found.length > 0 ? found : refuse('its nodes are not named after their modules');
}

/** One network from the graphs in some folders, such as a VAE's decoder and its encoder. The first has the config. */
export function exportedSource(folders: readonly string[]): WeightSource {
  const sources = folders.map(folderSource);
  return {
    origin: join(folders[0], ONNX_FILE),
    files: () => sources.flatMap((source) => source.files()),
    config: sources[0].config,
    tensors: () => new Map(folders.flatMap((folder) => parametersOf(join(folder, ONNX_FILE)))),
  };
}
