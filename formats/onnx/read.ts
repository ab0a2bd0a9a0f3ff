import { parsing } from '../file-errors.js';
import { InputFile } from '../input-file.js';
import {
  ATTRIBUTE,
  ATTRIBUTE_TYPES,
  DIM,
  GRAPH,
  MAX_MESSAGE_BYTES,
  MODEL,
  NODE,
  OPSET,
  SHAPE,
  TENSOR,
  TENSOR_TYPE,
  TYPE,
  VALUE,
} from './fields.js';
import { Message } from './message.js';
import {
  dtypeOfOnnxType,
  type OnnxAttribute,
  type OnnxGraph,
  type OnnxModel,
  type OnnxNode,
  type OnnxValue,
} from './model.js';
import { readEntries, readTensor } from './read-tensor.js';

const MAX_GRAPH_DEPTH = 32;

function domainName(domain: string): string {
  return domain === 'ai.onnx' ? '' : domain;
}

function readDim(dim: Message): number | string | undefined {
  // Some exporters write -1 for a size that they do not know.
  if (dim.has(DIM.size)) return dim.int(DIM.size) >= 0 ? dim.int(DIM.size) : undefined;
  return dim.string(DIM.symbol) || undefined;
}

function readValue(value: Message): OnnxValue {
  const type = value.message(VALUE.type).message(TYPE.tensor);
  const dims = type.message(TENSOR_TYPE.shape).messages(SHAPE.dims);
  return {
    name: value.string(VALUE.name),
    dtype: dtypeOfOnnxType(type.int(TENSOR_TYPE.elementType)),
    dims: type.has(TENSOR_TYPE.shape) ? Array.from(dims, readDim) : undefined,
  };
}

function readAttribute(attribute: Message, file: InputFile, depth: number): OnnxAttribute {
  const type = attribute.int(ATTRIBUTE.type);
  switch (type) {
    case ATTRIBUTE_TYPES.float:
      return { type: 'float', value: attribute.floats(ATTRIBUTE.float).at(-1) ?? 0 };
    case ATTRIBUTE_TYPES.int:
      return { type: 'int', value: attribute.int(ATTRIBUTE.int) };
    case ATTRIBUTE_TYPES.string:
      return { type: 'string', value: attribute.string(ATTRIBUTE.string) };
    case ATTRIBUTE_TYPES.tensor:
      return { type: 'tensor', value: readTensor(attribute.message(ATTRIBUTE.tensor), file) };
    case ATTRIBUTE_TYPES.graph:
      return { type: 'graph', value: readGraph(attribute.message(ATTRIBUTE.graph), file, depth + 1) };
    case ATTRIBUTE_TYPES.floats:
      return { type: 'floats', value: attribute.floats(ATTRIBUTE.floats) };
    case ATTRIBUTE_TYPES.ints:
      return { type: 'ints', value: attribute.ints(ATTRIBUTE.ints) };
    case ATTRIBUTE_TYPES.strings:
      return { type: 'strings', value: attribute.strings(ATTRIBUTE.strings) };
    default:
      throw new Error(`attribute "${attribute.string(ATTRIBUTE.name)}" has the unsupported type ${type}`);
  }
}

function readNode(node: Message, file: InputFile, depth: number): OnnxNode {
  if (!node.has(NODE.opType)) throw new Error('a node names no operator');
  return {
    name: node.string(NODE.name),
    opType: node.string(NODE.opType),
    domain: domainName(node.string(NODE.domain)),
    inputs: node.strings(NODE.inputs),
    outputs: node.strings(NODE.outputs),
    attributes: Object.fromEntries(
      Array.from(node.messages(NODE.attributes), (a) => [a.string(ATTRIBUTE.name), readAttribute(a, file, depth)]),
    ),
  };
}

function readGraph(graph: Message, file: InputFile, depth: number): OnnxGraph {
  if (depth > MAX_GRAPH_DEPTH) throw new Error(`its graphs nest more than ${MAX_GRAPH_DEPTH} deep`);
  if (graph.has(GRAPH.sparseInitializers)) throw new Error('sparse initializers are not supported');
  const initializers = new Map(
    Array.from(graph.messages(GRAPH.initializers), (tensor) => [tensor.string(TENSOR.name), readTensor(tensor, file)]),
  );
  return {
    name: graph.string(GRAPH.name),
    nodes: Array.from(graph.messages(GRAPH.nodes), (node) => readNode(node, file, depth)),
    initializers,
    inputs: Array.from(graph.messages(GRAPH.inputs), readValue).filter(({ name }) => !initializers.has(name)),
    outputs: Array.from(graph.messages(GRAPH.outputs), readValue),
  };
}

/** Raw and external tensors keep only their place on disk, so the file's bytes are released after parsing. */
export function readOnnx(path: string): OnnxModel {
  return parsing(path, 'ONNX model', () => {
    const file = new InputFile(path);
    if (file.size > MAX_MESSAGE_BYTES) throw new Error('past 2 GB, the weights must be saved as external data');
    const model = new Message(file.read(0, file.size));
    if (!model.has(MODEL.graph)) throw new Error('it holds no graph');
    const { '': opset, ...domainOpsets }: Record<string, number> = Object.fromEntries(
      Array.from(model.messages(MODEL.opsets), (o) => [domainName(o.string(OPSET.domain)), o.int(OPSET.version)]),
    );
    if (opset === undefined) throw new Error('it names no opset, and may be truncated');
    const graph = readGraph(model.message(MODEL.graph), file, 0);
    return { opset, domainOpsets, graph, metadata: readEntries(model, MODEL.metadata) };
  });
}
