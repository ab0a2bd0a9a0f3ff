import { UserError } from '../../errors.js';
import type { OnnxGraph, OnnxModel, OnnxNode, OnnxValue } from '../../formats/onnx.js';
import { type Dtype, type StoredTensor, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { canonical, operatorOf, outputType } from './canonical.js';
import { type Lowering, NodeReader, type Operator } from './node.js';
import { takeBranches } from './operators/branches.js';
import { ELEMENTWISE } from './operators/elementwise.js';
import { LAYOUT } from './operators/layout.js';
import { REDUCTIONS } from './operators/reductions.js';
import { RESIZE } from './operators/resize.js';
import { WINDOWS } from './operators/windows.js';
import { Value } from './value.js';

const OLDEST_OPSET = 7;
const REMOVED_WEIGHTS = 'diffquant.removed_weights';
const OPERATORS = new Map<string, Operator>(
  Object.entries({ ...ELEMENTWISE, ...LAYOUT, ...REDUCTIONS, ...RESIZE, ...WINDOWS }),
);

/** A checked node, or a layer that stands for several. */
export interface Instruction {
  readonly reader: NodeReader;
  readonly opType: string;
  readonly inputs: readonly string[];
  readonly outputs: readonly string[];
  readonly lower: Lowering;
}

export function lowerInstruction({ reader, inputs, lower }: Instruction, find: (name: string) => Value): Value[] {
  const values = inputs.map((name) => (name ? find(name) : undefined));
  try {
    return [lower(...(values as Value[]))].flat();
  } catch (error) {
    const { name, message } = error as Error;
    if (name === 'RangeError') reader.refuse(message);
    if (name === 'TypeError') reader.refuse(`its inputs do not fit it (${message})`);
    throw error;
  }
}

/** Turns weights into graph inputs, which keeps their shapes and leaves a valid model. */
export function withoutWeights(model: OnnxModel, names: ReadonlySet<string>): OnnxModel {
  const { graph, metadata } = model;
  const removed = [...graph.initializers].filter(([name]) => names.has(name));
  const inputs = [...graph.inputs, ...removed.map(([name, { dtype, shape }]) => ({ name, dtype, dims: [...shape] }))];
  const initializers = new Map([...graph.initializers].filter(([name]) => !names.has(name)));
  const count = Number(metadata[REMOVED_WEIGHTS] ?? 0) + removed.length;
  return {
    ...model,
    graph: { ...graph, inputs, initializers },
    metadata: { ...metadata, [REMOVED_WEIGHTS]: String(count) },
  };
}

/** A graph whose every node is known to be supported, and whose constants are computed when first asked for. */
export class Program {
  /** In canonical form. */
  readonly model: OnnxModel;
  readonly inputs: readonly OnnxValue[];
  /** Those that depend on an input, in order. */
  readonly instructions: Instruction[] = [];
  readonly stored: Map<string, StoredTensor>;
  readonly removed = new Set<string>();
  readonly producers = new Map<string, Instruction>();
  private readonly readers = new Map<string, Instruction[]>();
  private readonly constantNames: Set<string>;
  private readonly constants = new Map<string, Value>();

  constructor(
    readonly source: OnnxModel,
    readonly origin: string,
  ) {
    if (source.opset < OLDEST_OPSET) {
      throw new UserError(
        `${origin}: opset ${source.opset} is too old; convert the model to opset ${OLDEST_OPSET} or later`,
      );
    }
    const isTrue = (graph: OnnxGraph): boolean | undefined => {
      const condition = new Program({ ...source, graph, metadata: {} }, origin);
      const [{ name }] = graph.outputs;
      return condition.isConstant(name) ? condition.constant(name).floats()[0] !== 0 : undefined;
    };
    this.model = canonical(takeBranches(source, origin, isTrue), origin);
    const { graph, metadata } = this.model;
    this.stored = new Map(graph.initializers);
    this.inputs = graph.inputs.slice(0, graph.inputs.length - Number(metadata[REMOVED_WEIGHTS] ?? 0));
    for (const { name, dtype = 'F32', dims = [] } of graph.inputs.slice(this.inputs.length)) {
      const bytes = (): never => {
        throw new UserError(`${origin} does not hold the float weight ${name}`);
      };
      this.stored.set(name, { dtype, shape: dims.map(Number), bytes });
      this.removed.add(name);
    }
    this.constantNames = new Set(this.stored.keys());
    const types = new Map<string, Dtype | undefined>([...this.stored].map(([name, { dtype }]) => [name, dtype]));
    for (const { name, dtype } of this.inputs) types.set(name, dtype);
    const unknown = new Set(graph.nodes.map(operatorOf).filter((name) => !OPERATORS.has(name)));
    if (unknown.size > 0) throw new UserError(`${origin}: unsupported ONNX operator ${[...unknown].join(', ')}`);
    for (const node of graph.nodes) this.add(node, types);
    const missing = graph.outputs.find(({ name }) => !types.has(name));
    if (missing) throw new UserError(`${origin}: nothing computes the output ${missing.name}`);
    for (const { opType, outputs, reader } of this.producers.values()) {
      const extra =
        opType !== 'Split' && outputs.slice(1).find((name) => this.isOutput(name) || this.readers.has(name));
      if (extra) reader.refuse(`only its first output is supported, not ${extra}`);
    }
  }

  private add(node: OnnxNode, types: Map<string, Dtype | undefined>): void {
    const { opType, inputs, outputs } = node;
    const reader = new NodeReader(node, this.model.opset, types, this.origin);
    const given = inputs.filter(Boolean);
    for (const name of given) if (!types.has(name)) reader.refuse(`nothing before it computes ${name}`);
    for (const name of outputs.filter(Boolean)) {
      if (types.has(name)) reader.refuse(`${name} is defined twice`);
      types.set(name, outputType(node, types));
    }
    const instruction = { reader, opType, inputs, outputs, lower: (OPERATORS.get(opType) as Operator)(reader) };
    reader.finish();
    for (const name of given) this.readers.set(name, [...this.readersOf(name), instruction]);
    for (const name of outputs) this.producers.set(name, instruction);
    if (!given.every((name) => this.isConstant(name))) this.instructions.push(instruction);
    else for (const name of outputs) this.constantNames.add(name);
  }

  isConstant(name: string): boolean {
    return this.constantNames.has(name);
  }

  isOutput(name: string): boolean {
    return this.model.graph.outputs.some((output) => output.name === name);
  }

  readersOf(name: string): readonly Instruction[] {
    return this.readers.get(name) ?? [];
  }

  /** The node that reads a value, if nothing else does. */
  soleReader(name: string): Instruction | undefined {
    const readers = this.readersOf(name);
    return readers.length === 1 && !this.isOutput(name) ? readers[0] : undefined;
  }

  /** Results are kept in `cache`: pass a fresh one for a weight that should not stay in memory. */
  constant(name: string, cache = this.constants): Value {
    const [stored, producer] = [this.stored.get(name), this.producers.get(name)];
    if (!cache.has(name) && stored) cache.set(name, Value.of(toFloat32(stored), stored.shape));
    if (!cache.has(name) && producer) {
      const values = lowerInstruction(producer, (input) => this.constant(input, cache));
      for (const [index, value] of values.entries()) cache.set(producer.outputs[index], value);
    }
    return cache.get(name) as Value;
  }
}
