// Rewrites a graph so that the rest of the runner meets fewer forms: no constant, dead or composite nodes.
import {
  dtypeOfOnnxType,
  type OnnxAttribute,
  type OnnxGraph,
  type OnnxModel,
  type OnnxNode,
  onnxTypeOf,
} from '../../formats/onnx.js';
import {
  type Dtype,
  elementCount,
  type StoredTensor,
  storedArray,
  storedFloats,
  toFloat32,
} from '../../formats/weights/stored-tensor.js';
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

/** A node's inputs, and every name that its subgraphs use, since those may be of the graph around them. */
function namesRead({ inputs, attributes }: OnnxNode): string[] {
  const inner = Object.values(attributes).flatMap(({ type, value }) =>
    type === 'graph' ? [...value.nodes.flatMap(namesRead), ...value.outputs.map(({ name }) => name)] : [],
  );
  return [...inputs, ...inner];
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
    for (const name of namesRead(node)) needed.add(name);
  }
  return {
    ...graph,
    nodes: nodes.reverse(),
    initializers: new Map([...constants].filter(([name]) => needed.has(name))),
  };
}

interface Builder {
  readonly initializers: ReadonlyMap<string, StoredTensor>;
  add(opType: string, inputs: string[], attributes?: OnnxNode['attributes']): string;
  constant(stored: StoredTensor): string;
}

/** Spells a node with simpler ones, the last of which gives its result. */
type Expansion = (reader: NodeReader, builder: Builder) => void;

function scaled({ add, constant }: Builder, name: string, factor: number): string {
  return factor === 1 ? name : add('Mul', [name, constant(storedFloats(Float32Array.of(factor), []))]);
}

const gemm: Expansion = (reader, builder) => {
  const { add } = builder;
  const [[a, b, c], alpha, beta] = [reader.node.inputs, reader.number('alpha', 1), reader.number('beta', 1)];
  const turned = (name: string, flag: string): string => (reader.number(flag, 0) ? add('Transpose', [name]) : name);
  const product = scaled(builder, add('MatMul', [turned(a, 'transA'), turned(b, 'transB')]), alpha);
  if (c) add('Add', [product, scaled(builder, c, beta)]);
};

/** Over [batch, heads, tokens, size], as PyTorch exports it. */
const attention: Expansion = (reader, builder) => {
  const { add } = builder;
  const [[q, k, v, ...others], scale] = [reader.node.inputs, reader.number('scale', 0)];
  reader.choice('is_causal', [0]);
  reader.ignore('qk_matmul_output_mode', 'softmax_precision');
  if (reader.number('softcap', 0) !== 0) reader.refuse('softcap is not supported');
  if ([...others, ...reader.node.outputs.slice(1)].some(Boolean)) reader.refuse('a mask or a cache is not supported');
  const scores = add('MatMul', [q, add('Transpose', [k], { perm: { type: 'ints', value: [0, 1, 3, 2] } })]);
  const size = (): string =>
    add('Cast', [add('Shape', [q], { start: { type: 'int', value: -1 } })], {
      to: { type: 'int', value: onnxTypeOf('F32') },
    });
  const logits = scale ? scaled(builder, scores, scale) : add('Div', [scores, add('Sqrt', [size()])]);
  add('MatMul', [add('Softmax', [logits]), v]);
};

/** Four-bit weights without zero points, as `export` writes them. They are widened when the layer is first used. */
const blockProduct: Expansion = (reader, { initializers, add, constant }) => {
  const [x, codes, scales, ...others] = reader.node.inputs;
  const [depth, columns, block] = [reader.number('K'), reader.number('N'), reader.number('block_size')];
  const [blocks, stored, steps] = [Math.ceil(depth / block), initializers.get(codes), initializers.get(scales)];
  reader.choice('bits', [4]);
  reader.ignore('accuracy_level');
  if (others.some(Boolean)) reader.refuse('zero points, group indices and a bias are not supported');
  const count = columns * blocks;
  if (!stored || !steps || elementCount(stored.shape) * 2 !== count * block || elementCount(steps.shape) !== count) {
    return reader.refuse('its weights must be constants of the stated size');
  }
  const bytes = (): Uint8Array => {
    const [nibbles, factors] = [toFloat32({ ...stored, dtype: 'U4', shape: [count, block] }), toFloat32(steps)];
    const weights = new Float32Array(columns * depth).map((_, index) => {
      const at = Math.floor(index / depth) * blocks * block + (index % depth);
      return (nibbles[at] - 8) * factors[Math.floor(at / block)];
    });
    return new Uint8Array(weights.buffer);
  };
  add('MatMul', [x, add('Transpose', [constant({ dtype: 'F32', shape: [columns, depth], bytes })])]);
};

/** In float32, like all else, so a sum is exact up to 2^24. As in ONNX Runtime, the left side has one zero point. */
const integerProduct: Expansion = (reader, { add, constant }) => {
  const [a, b, zero, columnZeros] = reader.node.inputs;
  const cast = (name: string, dtype: Dtype): string =>
    add('Cast', [name], { to: { type: 'int', value: onnxTypeOf(dtype) } });
  const centred = (codes: string, zeros?: string): string =>
    zeros ? add('Sub', [cast(codes, 'F32'), cast(zeros, 'F32')]) : cast(codes, 'F32');
  const single = zero && add('Reshape', [zero, constant(storedIntegers([]))]);
  cast(add('MatMul', [centred(a, single), centred(b, columnZeros)]), 'I32');
};

const EXPANSIONS = new Map([
  ['MatMulInteger', integerProduct],
  ['Gemm', gemm],
  ['Attention', attention],
  ['com.microsoft.MatMulNBits', blockProduct],
]);

export function operatorOf({ domain, opType }: OnnxNode): string {
  return domain ? `${domain}.${opType}` : opType;
}

export function canonical(model: OnnxModel, origin: string): OnnxModel {
  const graph = tidy(model.graph);
  const { initializers } = graph;
  const nodes = graph.nodes.flatMap((node) => {
    const expansion = EXPANSIONS.get(operatorOf(node));
    if (!expansion) return [node];
    const parts: OnnxNode[] = [];
    let count = 0;
    const fresh = (): string => `${node.outputs[0]}/part ${count++}`;
    const reader = new NodeReader(node, model.opset, new Map(), origin);
    expansion(reader, {
      initializers,
      add(opType, inputs, attributes) {
        const name = fresh();
        parts.push({ ...makeNode(opType, inputs, name, attributes), name: node.name });
        return name;
      },
      constant(stored) {
        const name = fresh();
        initializers.set(name, stored);
        return name;
      },
    });
    reader.finish();
    parts[parts.length - 1].outputs = [node.outputs[0]];
    return parts;
  });
  return { ...model, graph: tidy({ ...graph, nodes }) };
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
