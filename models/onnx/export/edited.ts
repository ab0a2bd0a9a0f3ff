// Exports a denoiser that came from ONNX: its own graph, with some layers written anew.
import { UserError } from '../../../errors.js';
import type { OnnxModel, OnnxNode } from '../../../formats/onnx.js';
import { type Shape, sameShape } from '../../../tensor/tensor.js';
import { makeNode, tidy } from '../canonical.js';
import type { LoadedOnnxNetwork } from '../denoiser.js';
import { traceValues } from '../graph.js';
import { findLayers } from '../layers.js';
import type { Instruction, Program } from '../program.js';
import type { LayerForm } from './layer.js';
import { exportedModel } from './network.js';
import { EXPORT_OPSET, GraphWriter } from './writer.js';

/** From here to EXPORT_OPSET, only the operators in `upgraded` changed their form. */
const OLDEST_UPGRADABLE = 13;

function upgraded({ reader }: Instruction, writer: GraphWriter): OnnxNode {
  // Names are optional, and the parts of a Gemm share one, which runtimes refuse.
  const node = { ...reader.node, name: '' };
  const { axes, ...others } = node.attributes;
  if (node.opType.startsWith('Reduce') && axes?.type === 'ints') {
    return { ...node, inputs: [node.inputs[0], writer.integers(axes.value)], attributes: others };
  }
  if (node.opType === 'Split' && !node.inputs[1]) {
    return { ...node, attributes: { ...node.attributes, num_outputs: { type: 'int', value: node.outputs.length } } };
  }
  if (node.opType === 'GroupNormalization' && reader.opset < EXPORT_OPSET) {
    reader.refuse(`it cannot be exported with quantized layers; convert the model to opset ${EXPORT_OPSET} first`);
  }
  return node;
}

/** Finds an image's height and width by its name, if the graph's inputs fix them. */
function fixedSides(program: Program, instructions: readonly Instruction[]): (name: string) => Shape | undefined {
  const inputs = program.inputs.map(({ dims }) => dims);
  if (!inputs.every((dims) => dims?.slice(1).every((dim) => typeof dim === 'number'))) return () => undefined;
  const [single, double] = [1, 2].map((batch) =>
    traceValues(
      program,
      instructions,
      inputs.map((dims = []) => dims.map((dim) => (typeof dim === 'number' ? dim : batch))),
    ),
  );
  return (name) => {
    const sides = single(name).shape.slice(2);
    return sameShape(sides, double(name).shape.slice(2)) ? sides : undefined;
  };
}

export function exportEdited(
  { program, network }: LoadedOnnxNetwork,
  replaced: ReadonlySet<string>,
  form: LayerForm,
): OnnxModel {
  const { source, model, origin } = program;
  const withMetadata = (edited: OnnxModel): OnnxModel => {
    const kept = Object.entries(source.metadata).filter(([key]) => !key.startsWith('diffquant.'));
    return { ...edited, metadata: { ...Object.fromEntries(kept), ...edited.metadata } };
  };
  if (replaced.size === 0) return withMetadata(exportedModel(network, source.graph, source.opset));
  if (model.opset < OLDEST_UPGRADABLE) {
    throw new UserError(
      `${origin} has opset ${model.opset}; to export it quantized, convert it to opset ${OLDEST_UPGRADABLE} or later first`,
    );
  }
  const { products, instructions } = findLayers(program, replaced);
  const sidesOf = fixedSides(program, instructions);
  const layers = [...products].filter(([{ name }]) => replaced.has(name));
  const starts = new Map(layers.map(([layer, parts]) => [parts[0].node, { layer, parts }]));
  const absorbed = new Set(layers.flatMap(([, parts]) => parts.flatMap(({ node, biasNode }) => [node, biasNode])));
  const writer = new GraphWriter('quantized/');
  for (const instruction of new Set(program.producers.values())) {
    if (!absorbed.has(instruction)) writer.nodes.push(upgraded(instruction, writer));
    const { layer, parts = [] } = starts.get(instruction) ?? {};
    if (!layer) continue;
    const { reader, opType } = instruction;
    if (reader.inputType !== 'F32')
      reader.refuse(`a quantized layer can be exported from float32 only, not ${reader.inputType}`);
    if (parts[0].padding) reader.refuse('a quantized layer with auto_pad and a stride cannot be exported');
    const y = form({
      writer,
      definition: layer.definition,
      operator: opType === 'Conv' ? 'Conv' : 'MatMul',
      x: parts[0].input,
      sides: opType === 'Conv' ? sidesOf(parts[0].input) : undefined,
    });
    let start = 0;
    for (const { output, outputs } of parts) {
      writer.nodes.push(makeNode('Identity', [parts.length > 1 ? writer.slice(y, -1, start, outputs) : y], output));
      start += outputs;
    }
  }
  const initializers = new Map([...program.stored, ...writer.initializers]);
  const graph = tidy({ ...model.graph, nodes: writer.nodes, initializers, inputs: [...program.inputs] });
  return withMetadata(exportedModel(network, graph, Math.max(model.opset, EXPORT_OPSET)));
}
