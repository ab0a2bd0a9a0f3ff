// Well-formed ONNX files whose graphs are wrong: each must run, or be refused in one line.
import { join } from 'node:path';
import { readOnnx, writeOnnx } from '../../formats/onnx.js';
import { storedArray } from '../../formats/weights/stored-tensor.js';
import { NonFiniteError } from '../../models/evaluate.js';
import { loadOnnxNetwork } from '../../models/onnx/denoiser.js';
import { denoise, denoiserInput, fixture } from '../models/onnx/support.js';
import { type Draw, pick } from './mutate.js';
import { accepts, type Fuzzer } from './parsers.js';

const MODELS = ['unet', 'dit', 'conditional-unet'].flatMap((name) => [`${name}-dynamo`, `${name}-torchscript`]);
const NUMBERS = [-(2 ** 40), -5, -2, -1, 0, 1, 2, 3, 7, 64, 5000, 2 ** 20, 2 ** 31, 2 ** 40];

function changedList(values: readonly number[], draw: Draw): number[] {
  return values.toSpliced(draw(values.length), draw(4) ? 1 : 0, ...(draw(4) ? [pick(draw, NUMBERS)] : []));
}

function changedTensor(tensor, draw: Draw) {
  if (tensor.dtype !== 'I64' || draw(4) === 0) {
    const shape = pick(draw, [
      tensor.shape.toReversed(),
      [1, ...tensor.shape],
      [tensor.shape.reduce((a, b) => a * b, 1)],
    ]);
    return { dtype: tensor.dtype, shape, bytes: tensor.bytes };
  }
  const values = changedList(Array.from(new BigInt64Array(tensor.bytes().slice().buffer), Number), draw);
  const shape = tensor.shape.length === 0 && values.length === 1 ? [] : [values.length];
  return storedArray(
    'I64',
    BigInt64Array.from(values, (value) => BigInt(Math.min(value, 2 ** 62))),
    shape,
  );
}

function changedAttribute({ type, value }, draw: Draw) {
  if (type === 'tensor') return { type, value: changedTensor(value, draw) };
  if (type === 'ints' && draw(8)) return { type, value: changedList(value, draw) };
  return { type: type === 'float' ? type : 'int', value: pick(draw, NUMBERS) };
}

function changedNode(node, nodes, draw: Draw) {
  const [other, names] = [pick(draw, nodes), Object.keys(node.attributes)];
  if (names.length > 0 && draw(3)) {
    const name = pick(draw, names);
    return { ...node, attributes: { ...node.attributes, [name]: changedAttribute(node.attributes[name], draw) } };
  }
  const inputs = node.inputs.toSpliced(draw(node.inputs.length + 1), draw(2), ...pick(draw, [[], [''], other.outputs]));
  return pick(draw, [
    { ...node, inputs },
    { ...node, inputs: node.inputs.toReversed() },
    { ...node, opType: other.opType, attributes: other.attributes },
    { ...node, outputs: pick(draw, [[], [...node.outputs, 'extra']]) },
  ]);
}

function changedGraph(graph, draw: Draw) {
  const { nodes, initializers, inputs } = graph;
  if (draw(4) === 0) {
    const [name, tensor] = pick(draw, [...initializers]);
    return { ...graph, initializers: new Map(initializers).set(name, changedTensor(tensor, draw)) };
  }
  if (draw(20) === 0) {
    const at = draw(inputs.length);
    return { ...graph, inputs: inputs.with(at, { ...inputs[at], dims: changedList(inputs[at].dims ?? [], draw) }) };
  }
  const at = draw(nodes.length);
  return { ...graph, nodes: nodes.with(at, changedNode(nodes[at], nodes, draw)) };
}

export function graphFuzzer(folder: string): Fuzzer {
  const [models, path] = [MODELS.map((name) => readOnnx(fixture(name))), join(folder, 'graph.onnx')];
  return (draw) => {
    const model = pick(draw, models);
    writeOnnx(path, { ...model, graph: changedGraph(model.graph, draw) });
    return accepts(() => {
      const { network } = loadOnnxNetwork(path);
      try {
        denoise(network, denoiserInput(network, 1));
      } catch (error) {
        if (!(error instanceof NonFiniteError)) throw error;
      }
    });
  };
}
