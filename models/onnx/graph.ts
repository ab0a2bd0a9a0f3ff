import { UserError } from '../../errors.js';
import type { OnnxModel, OnnxValue } from '../../formats/onnx.js';
import { type Shape, sizeOf, type Tensor } from '../../tensor/tensor.js';
import type { Layer } from '../layer.js';
import type { StepReuse } from '../step-reuse.js';
import { findLayers } from './layers.js';
import { Plan } from './plan.js';
import { type Instruction, lowerInstruction, Program } from './program.js';
import { Cell, Value } from './value.js';

const KEPT_PLANS = 16;

/** An ONNX model on our own kernels. */
export interface Graph {
  readonly inputs: readonly OnnxValue[];
  readonly outputs: readonly OnnxValue[];
  readonly layers: Layer[];
  /** Integers go in and come out as floats. An output may be a strided view. Call it in a scope. */
  run(feeds: Record<string, Tensor>, reuse?: StepReuse): Record<string, Tensor>;
  /** What inputs of these shapes would give. Nothing is run. */
  outputShapes(inputShapes: readonly Shape[]): Shape[];
}

export function describeInput({ name, dtype, dims }: OnnxValue): string {
  return `${name} (${dtype ?? 'not a tensor'} [${dims?.map((dim) => dim ?? '?').join(', ') ?? '...'}])`;
}

/** Follows the graph with inputs of these shapes, and gives a way to find its values by name. Nothing is run. */
export function traceValues(
  program: Program,
  instructions: readonly Instruction[],
  shapes: readonly Shape[],
): (name: string) => Value {
  const values = new Map<string, Value>();
  const find = (name: string): Value => values.get(name) ?? program.constant(name);
  for (const [index, input] of program.inputs.entries()) {
    const [{ dims }, shape] = [input, shapes[index]];
    if (
      dims &&
      (dims.length !== shape.length || dims.some((dim, axis) => typeof dim === 'number' && dim !== shape[axis]))
    ) {
      throw new UserError(`${program.origin} takes ${describeInput(input)}, but was given [${shape.join(', ')}]`);
    }
    values.set(input.name, Value.over(new Cell(sizeOf(shape)), shape));
  }
  for (const instruction of instructions) {
    for (const [index, value] of lowerInstruction(instruction, find).entries())
      values.set(instruction.outputs[index], value);
  }
  return find;
}

/** The graph's inputs and outputs as values, for inputs of these shapes. */
function trace(program: Program, instructions: readonly Instruction[], shapes: readonly Shape[]): [Value[], Value[]] {
  const find = traceValues(program, instructions, shapes);
  const named = (list: readonly OnnxValue[]): Value[] => list.map(({ name }) => find(name));
  return [named(program.inputs), named(program.model.graph.outputs)];
}

export function compileProgram(program: Program, replaced: ReadonlySet<string> = new Set()): Graph {
  const { layers, instructions } = findLayers(program, replaced);
  const { inputs, origin } = program;
  const { outputs } = program.model.graph;
  const plans = new Map<string, Plan>();
  return {
    inputs,
    outputs,
    layers,
    outputShapes: (shapes) => trace(program, instructions, shapes)[1].map(({ shape }) => shape),
    run(feeds, reuse) {
      const missing = inputs.find(({ name }) => !feeds[name]);
      if (missing) throw new UserError(`${origin} needs the input ${describeInput(missing)}`);
      const tensors = inputs.map(({ name }) => feeds[name]);
      const shapes = tensors.map(({ shape }) => shape);
      const key = shapes.join(';');
      try {
        const plan = plans.get(key) ?? new Plan(...trace(program, instructions, shapes));
        plans.set(key, plan);
        if (plans.size > KEPT_PLANS) plans.delete([...plans.keys()][0]);
        return Object.fromEntries(plan.run(tensors, reuse).map((tensor, index) => [outputs[index].name, tensor]));
      } catch (error) {
        // The kernels have the last word on sizes that the graph's own checks let through.
        throw error instanceof RangeError ? new UserError(`${origin} cannot run: ${error.message}`) : error;
      }
    },
  };
}

/** Refuses whatever is not supported, naming `origin`. The caller gives the `replaced` layers their kernels. */
export function compileGraph(model: OnnxModel, origin: string, replaced?: ReadonlySet<string>): Graph {
  return compileProgram(new Program(model, origin), replaced);
}
