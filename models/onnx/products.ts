// Finds the convolutions and matrix products with constant weights, without reading those weights.

import { NO_PADDING, type Padding, type Pair, POINTWISE, type Window } from '../../tensor/spatial/window.js';
import type { Shape } from '../../tensor/tensor.js';
import { readSliding } from './operators/windows.js';
import type { Instruction, Program } from './program.js';
import type { Value } from './value.js';

const KEEPS_SHAPE = new Set(['DequantizeLinear', 'QuantizeLinear', 'Cast', 'Identity']);

export interface Product {
  readonly node: Instruction;
  /** The Add that supplies a MatMul's bias. */
  readonly biasNode?: Instruction;
  readonly name: string;
  readonly input: string;
  readonly output: string;
  readonly inputs: number;
  readonly outputs: number;
  readonly window: Window;
  /** For padding that depends on the image's size, and so cannot be the window's. */
  readonly padding?: (image: Pair) => Padding;
  readonly bias?: Value;
  /** The values that the weight passes through, from the product back to the initializer. */
  readonly weightPath: readonly string[];
}

function traceWeight(program: Program, name: string): { path: string[]; shape: Shape } | undefined {
  const [stored, node] = [program.stored.get(name), program.producers.get(name)];
  if (stored) return { path: [name], shape: stored.shape };
  if (!node || !program.isConstant(name)) return undefined;
  const passes = KEEPS_SHAPE.has(node.opType) || node.opType === 'Transpose';
  const source = passes ? traceWeight(program, node.inputs[0]) : undefined;
  // A weight that is computed in any other way has to be computed to learn its shape.
  if (!source) return { path: [name], shape: program.constant(name, new Map()).shape };
  const turned = (): Shape => node.reader.list('perm')?.map((axis) => source.shape[axis]) ?? source.shape.toReversed();
  return { path: [name, ...source.path], shape: node.opType === 'Transpose' ? turned() : source.shape };
}

/** Exporters give a transposed weight a number for a name, but its bias still names the module. Saved models rely on this. */
function nameOf(weightPath: readonly string[], bias = ''): string {
  const stems = [...weightPath.map((name) => /^(.+)[._/](?:weight|kernel)$/.exec(name)), /^(.+)[._/]bias$/.exec(bias)];
  return stems.find(Boolean)?.[1] ?? weightPath[weightPath.length - 1];
}

/** Looks through a Pad that only puts zeros around an image. */
function unpadded(program: Program, name: string): [input: string, padding: Padding] {
  const node = program.producers.get(name);
  if (node?.opType !== 'Pad' || (node.reader.text('mode') ?? 'constant') !== 'constant') return [name, NO_PADDING];
  const [input, ...settings] = node.inputs;
  if (settings[2] || !settings.every((setting) => !setting || program.isConstant(setting))) return [name, NO_PADDING];
  const [counts = node.reader.list('pads') ?? [], fill = [node.reader.number('value', 0)]] = settings.map((setting) =>
    setting ? program.constant(setting).numbers() : undefined,
  );
  const fits = counts.length === 8 && counts.every((count, at) => (at % 4 < 2 ? count === 0 : count >= 0));
  return fits && fill[0] === 0 ? [input, [counts[2], counts[3], counts[6], counts[7]]] : [name, NO_PADDING];
}

function convolution(program: Program, node: Instruction, weightPath: string[], shape: Shape): Product | undefined {
  const [[image, , biasName], [outputs, inputs]] = [node.inputs, shape];
  if (shape.length !== 4) node.reader.refuse(`only two spatial axes are supported, and its weight is [${shape}]`);
  if (node.reader.number('group', 1) !== 1 || (biasName && !program.isConstant(biasName))) return undefined;
  const bias = biasName ? program.constant(biasName) : undefined;
  if (bias && bias.size !== outputs) node.reader.refuse(`a bias of [${bias.shape}] does not fit ${outputs} outputs`);
  const { stride, dilation, adapts, padding } = readSliding(node.reader);
  const kernel: Pair = [shape[2], shape[3]];
  const [input, outer] = adapts ? [image, NO_PADDING] : unpadded(program, image);
  const own = adapts ? NO_PADDING : padding(kernel, [1, 1]);
  return {
    node,
    name: nameOf(weightPath, biasName),
    input,
    output: node.outputs[0],
    inputs,
    outputs,
    window: {
      kernel,
      stride,
      dilation,
      padding: [own[0] + outer[0], own[1] + outer[1], own[2] + outer[2], own[3] + outer[3]],
    },
    padding: adapts ? (sides) => padding(kernel, sides) : undefined,
    bias,
    weightPath,
  };
}

function linear(program: Program, node: Instruction, weightPath: string[], [inputs, outputs]: Shape): Product {
  const plain = { node, input: node.inputs[0], inputs, outputs, window: POINTWISE, weightPath };
  const biasNode = program.soleReader(node.outputs[0]);
  const biasName = biasNode?.opType === 'Add' ? biasNode.inputs.find((name) => program.isConstant(name)) : undefined;
  const bias = biasName ? program.constant(biasName) : undefined;
  if (!biasNode || bias?.rank !== 1 || bias.size !== outputs)
    return { ...plain, name: nameOf(weightPath), output: node.outputs[0] };
  return { ...plain, name: nameOf(weightPath, biasName), output: biasNode.outputs[0], biasNode, bias };
}

export function findProducts(program: Program): Product[] {
  return program.instructions.flatMap((node) => {
    const weight = ['Conv', 'MatMul'].includes(node.opType) && traceWeight(program, node.inputs[1]);
    if (!weight) return [];
    if (node.opType === 'Conv') return convolution(program, node, weight.path, weight.shape) ?? [];
    return weight.shape.length === 2 ? linear(program, node, weight.path, weight.shape) : [];
  });
}
