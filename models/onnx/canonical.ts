// Rewrites a graph so that the rest of the runner meets fewer forms: no Constant, Gemm or MatMulNBits, no dead nodes.
import {
  dtypeOfOnnxType,
  type OnnxAttribute,
  type OnnxGraph,
  type OnnxModel,
  type OnnxNode,
} from '../../formats/onnx.js';
import {
  type Dtype,
  elementCount,
  type StoredTensor,
  storedArray,
  storedFloats,
  toFloat32,
} from '../../formats/stored-tensor.js';
import { NodeReader } from './node.js';

export function storedIntegers(values: readonly number[], shape: readonly number[] = [values.length]): StoredTensor {
  return storedArray('I64', BigInt64Array.from(values, BigInt), shape);
}

export function makeNode(
  opType: string,
  inputs: string[],
  output: string,
  attributes: OnnxNode['attributes'] = {},
): OnnxNode {
  return { name: '', opType, domain: '', inputs, outputs: [output], attributes };
}

function constantOf({ type, value }: OnnxAttribute): StoredTensor | undefined {
  if (type === 'tensor') return value;
  if (type === 'int') return storedIntegers([value], []);
  if (type === 'ints') return storedIntegers(value);
  if (type === 'float') return storedFloats(Float32Array.of(value), []);
  return type === 'floats' ? storedFloats(Float32Array.from(value), [value.length]) : undefined;
}

/** Keeps what the outputs depend on, and turns Constant nodes into initializers. */
export function tidy(graph: OnnxGraph): OnnxGraph {
  const needed = new Set(graph.outputs.map(({ name }) => name));
  const constants = new Map(graph.initializers);
  const nodes: OnnxNode[] = [];
  for (const node of graph.nodes.toReversed()) {
    if (!node.outputs.some((name) => name && needed.has(name))) continue;
    const [attribute] = Object.values(node.attributes);
    const constant = node.opType === 'Constant' && attribute && constantOf(attribute);
    if (constant) constants.set(node.outputs[0], constant);
    else nodes.push(node);
    for (const name of node.inputs) needed.add(name);
  }
  return {
    ...graph,
    nodes: nodes.reverse(),
    initializers: new Map([...constants].filter(([name]) => needed.has(name))),
  };
}

type Expansion = (
  reader: NodeReader,
  add: (opType: string, ...inputs: string[]) => string,
  constant: (stored: StoredTensor) => string,
) => string;

const gemm: Expansion = (reader, add, constant) => {
  const [a, b, c] = reader.node.inputs;
  const turned = (name: string, flag: string): string => (reader.number(flag, 0) ? add('Transpose', name) : name);
  const scaled = (name: string, factor: number): string =>
    factor === 1 ? name : add('Mul', name, constant(storedFloats(Float32Array.of(factor), [])));
  const product = scaled(add('MatMul', turned(a, 'transA'), turned(b, 'transB')), reader.number('alpha', 1));
  const beta = reader.number('beta', 1);
  return c ? add('Add', product, scaled(c, beta)) : product;
};

function expand(model: OnnxModel, origin: string): OnnxGraph {
  const graph = tidy(model.graph);
  const nodes = graph.nodes.flatMap((node) => {
    const packed = node.opType === 'MatMulNBits' && node.domain === 'com.microsoft';
    if (!packed && (node.opType !== 'Gemm' || node.domain)) return [node];
    const parts: OnnxNode[] = [];
    let count = 0;
    const fresh = (): string => `${node.outputs[0]}/part ${count++}`;
    const add = (opType: string, ...inputs: string[]): string => {
      parts.push({ ...makeNode(opType, inputs, fresh()), name: node.name });
      return parts[parts.length - 1].outputs[0];
    };
    const constant = (stored: StoredTensor): string => {
      const name = fresh();
      graph.initializers.set(name, stored);
      return name;
    };
    const reader = new NodeReader(node, model.opset, new Map(), origin);
    (packed ? blockProduct(graph.initializers) : gemm)(reader, add, constant);
    reader.finish();
    parts[parts.length - 1].outputs = node.outputs;
    return parts;
  });
  return tidy({ ...graph, nodes });
}

/** Four-bit weights without zero points, as `export` writes them. They are widened when the layer is first used. */
function blockProduct(initializers: Map<string, StoredTensor>): Expansion {
  return (reader, add) => {
    const [x, codes, scales, ...others] = reader.node.inputs;
    const [depth, columns, block] = [reader.number('K'), reader.number('N'), reader.number('block_size')];
    const [blocks, stored, steps] = [Math.ceil(depth / block), initializers.get(codes), initializers.get(scales)];
    reader.choice('bits', [4]);
    reader.ignore('accuracy_level');
    if (others.some(Boolean)) reader.refuse('zero points, group indices and a bias are not supported');
    if (!stored || !steps || elementCount(stored.shape) * 2 !== columns * blocks * block) {
      return reader.refuse('its weights must be constants of the stated size');
    }
    const bytes = (): Uint8Array => {
      const [nibbles, factors] = [
        toFloat32({ ...stored, dtype: 'U4', shape: [columns, blocks * block] }),
        toFloat32(steps),
      ];
      const weights = new Float32Array(columns * depth).map((_, index) => {
        const at = Math.floor(index / depth) * blocks * block + (index % depth);
        return (nibbles[at] - 8) * factors[Math.floor(at / block)];
      });
      return new Uint8Array(weights.buffer);
    };
    initializers.set(`${codes} widened`, { dtype: 'F32', shape: [columns, depth], bytes });
    return add('MatMul', x, add('Transpose', `${codes} widened`));
  };
}

export function canonical(model: OnnxModel, origin: string): OnnxModel {
  return { ...model, graph: expand(model, origin) };
}

/** The element type of a node's outputs. Everything is computed in float32, but integers divide and cast differently. */
export function outputType(node: OnnxNode, types: ReadonlyMap<string, Dtype | undefined>): Dtype | undefined {
  const { opType, inputs, attributes } = node;
  if (opType === 'Shape' || opType === 'Size') return 'I64';
  if (/^(Equal|Less|Greater|IsNaN)/.test(opType)) return 'BOOL';
  if (opType === 'Cast') return dtypeOfOnnxType(Number(attributes.to?.value));
  if (opType === 'ConstantOfShape') return attributes.value?.type === 'tensor' ? attributes.value.value.dtype : 'F32';
  if (opType === 'QuantizeLinear')
    return types.get(inputs[2]) ?? dtypeOfOnnxType(Number(attributes.output_dtype?.value)) ?? 'U8';
  return types.get(inputs[['Where', 'CastLike', 'DequantizeLinear'].includes(opType) ? 1 : 0]);
}
