// Moves element-wise steps into the norms and layers beside them. It reasons about memory and not about operators, so
// any reshapes and transposes in between do not matter. A step is absorbed only by the sole reader of its result.
import { type Shape, sameShape } from '../../tensor/tensor.js';
import type { Cell, Fused, Operand, Plain, Step, Value } from './value.js';

type IsPrivate = (value: Value) => boolean;

export function inputsOf(step: Step | undefined): readonly Value[] {
  if (!step) return [];
  return step.kind === 'plain' ? step.inputs : [step.x, ...Object.values(step.operands)];
}

/** The cells that the outputs depend on, each after those it reads. */
export function schedule(outputs: readonly Value[]): Cell[] {
  const cells = new Set(outputs.map(({ cell }) => cell));
  for (const { step } of cells) for (const { cell } of inputsOf(step)) cells.add(cell);
  return [...cells].sort((a, b) => a.order - b.order);
}

/** A value that lines up with a channels-last tensor of `shape`, as [batch, channels] if all pixels are alike. */
function asRows(value: Value, shape: Shape): Value | undefined {
  const [batch, channels] = [shape[0], shape[shape.length - 1]];
  const pixels = value.view([batch, value.size / (batch * channels), channels]);
  if (!pixels || (pixels.shape[1] > 1 && pixels.layout.strides[1] !== 0)) return undefined;
  const rows = pixels.narrow(1, 0, 1).view([batch, channels]);
  return rows?.layout.strides[0] === 0 ? rows.narrow(0, 0, 1) : rows;
}

function withOperand(step: Fused, operand: Operand, value: Value | undefined): Fused | undefined {
  return value && { ...step, operands: { ...step.operands, [operand]: value } };
}

/** The `scale` of rows that were computed as 1 + scale. */
function withoutOne(rows: Value): Value | undefined {
  const { step } = rows.cell;
  if (step?.kind !== 'plain' || step.op !== 'add') return undefined;
  const one = step.inputs.findIndex((input) => input.scalar === 1);
  return one < 0 ? undefined : rows.through(step.inputs[1 - one]);
}

/** activation(((norm * gain + bias) * (1 + scale)) + shift), filled in from the inside. */
function extendNorm(step: Fused, { op, activation }: Plain, other?: Value): Fused | undefined {
  const { gain, bias, scale, shift } = step.operands;
  if (step.activation) return undefined;
  if (activation) return { ...step, activation };
  const rows = other && asRows(other, step.shape);
  if (!rows || shift) return undefined;
  const shared = rows.isConstant && rows.shape[0] === 1;
  if (op === 'add') return withOperand(step, shared && !bias && !scale ? 'bias' : 'shift', rows);
  if (op !== 'mul' || scale) return undefined;
  return shared && !gain && !bias ? withOperand(step, 'gain', rows) : withOperand(step, 'scale', withoutOne(rows));
}

/** activation(product + shift) * gate + residual, filled in from the inside. */
function extendLayer(step: Fused, { op, activation }: Plain, other?: Value): Fused | undefined {
  const { outputShift, gate, residual } = step.operands;
  if (residual) return undefined;
  const fresh = !step.outputActivation && !gate;
  if (activation) return fresh ? { ...step, outputActivation: activation } : undefined;
  if (!other) return undefined;
  const rows = asRows(other, step.shape);
  if (op === 'mul') return gate ? undefined : withOperand(step, 'gate', rows);
  if (op !== 'add') return undefined;
  return rows && fresh && !outputShift
    ? withOperand(step, 'outputShift', rows)
    : withOperand(step, 'residual', other.view(step.shape));
}

/** The norm or layer that makes one of this step's inputs, extended to do this step too. */
function absorbedByProducer(step: Plain, isPrivate: IsPrivate): Fused | undefined {
  const [first, second] = step.inputs.toSorted((a, b) => b.cell.order - a.cell.order);
  const attempt = (input?: Value, other?: Value): Fused | undefined => {
    const producer = input && isPrivate(input) ? input.cell.step : undefined;
    if (producer?.kind !== 'fused') return undefined;
    if (producer.layer) return extendLayer(producer, step, other);
    return producer.norm && extendNorm(producer, step, other);
  };
  return step.op || step.activation ? (attempt(first, second) ?? attempt(second, first)) : undefined;
}

/** Takes the upsampling, and then the norm or activation, that come before a layer into its prologue. */
function withPrologue(step: Fused, isPrivate: IsPrivate): Fused {
  const { x } = step;
  const producer = isPrivate(x) ? x.cell.step : undefined;
  if (producer?.kind === 'plain') {
    const input = producer.activation && producer.inputs[0].view(x.shape);
    return input ? { ...step, x: input, activation: producer.activation } : step;
  }
  if (!producer || producer.layer) return step;
  if (producer.upsample) {
    const fits = !step.upsample && sameShape(producer.shape, x.shape);
    return fits ? withPrologue({ ...step, x: producer.x, upsample: producer.upsample }, isPrivate) : step;
  }
  const alike = producer.shape[0] === x.shape[0] && producer.shape.at(-1) === x.shape.at(-1);
  const input = alike && producer.x.view(x.shape);
  const { norm, activation, operands } = producer;
  return input ? { ...step, x: input, norm, activation, operands } : step;
}

export function fuse(outputs: readonly Value[]): void {
  const cells = schedule(outputs);
  const reads = new Map<Cell, number>();
  const count = (values: readonly Value[]): void => {
    for (const { cell } of values) reads.set(cell, (reads.get(cell) ?? 0) + 1);
  };
  count(outputs);
  for (const { step } of cells) count(inputsOf(step));
  const isPrivate: IsPrivate = (value) => value.isWhole && reads.get(value.cell) === 1;
  for (const cell of cells) {
    const { step } = cell;
    if (step?.kind === 'plain') cell.step = absorbedByProducer(step, isPrivate) ?? step;
    else if (step?.layer) cell.step = withPrologue(step, isPrivate);
  }
}
