import { copy } from '../../tensor/elementwise.js';
import { dense } from '../../tensor/layout.js';
import { release, scope } from '../../tensor/memory.js';
import { applyPrologue } from '../../tensor/prologue.js';
import type { Tensor } from '../../tensor/tensor.js';
import { fuse, inputsOf, schedule } from './fusion.js';
import type { Cell, Fused, Plain, Step, Value } from './value.js';

type Read = (value: Value) => Tensor;

function runFused(step: Fused, read: Read): Tensor {
  const { norm, activation, upsample, layer, operands } = step;
  const given = (value?: Value): Tensor | undefined => value && read(value);
  const before = {
    norm: norm && {
      groups: norm.groups,
      epsilon: norm.epsilon,
      gain: given(operands.gain),
      bias: given(operands.bias),
    },
    scale: given(operands.scale),
    shift: given(operands.shift),
    activation,
    upsample,
  };
  if (!layer) return scope(() => applyPrologue(read(step.x), before));
  const after = {
    shift: given(operands.outputShift),
    activation: step.outputActivation,
    gate: given(operands.gate),
    residual: given(operands.residual),
  };
  return layer.forward(read(step.x), { before, after });
}

function runPlain(step: Plain, read: Read): Tensor {
  const inputs = step.inputs.map(read);
  return scope(() => {
    const out = step.run(inputs);
    // Each cell needs dense memory of its own, or releasing one would take another's.
    const owns = out.isDense && inputs.every(({ data }) => data.buffer !== out.data.buffer);
    return owns ? out : copy(out);
  });
}

/** The steps that compute a graph for one set of input shapes. */
export class Plan {
  private readonly steps: { cell: Cell; step: Step; lastReads: Cell[] }[] = [];

  constructor(
    private readonly inputs: readonly Value[],
    private readonly outputs: readonly Value[],
  ) {
    fuse(outputs);
    const readLater = new Set(outputs.map(({ cell }) => cell));
    for (const cell of schedule(outputs).reverse()) {
      if (!cell.step) continue;
      const reads = new Set(inputsOf(cell.step).map((input) => input.cell));
      this.steps.push({
        cell,
        step: cell.step,
        lastReads: [...reads].filter((read) => read.step && !readLater.has(read)),
      });
      for (const read of reads) readLater.add(read);
    }
    this.steps.reverse();
  }

  run(feeds: readonly Tensor[]): Tensor[] {
    return scope(() => {
      const results = new Map(this.inputs.map(({ cell }, index) => [cell, dense(feeds[index])]));
      const read: Read = (value) => value.bind(value.cell.data ?? (results.get(value.cell) as Tensor).data);
      for (const { cell, step, lastReads } of this.steps) {
        results.set(cell, step.kind === 'fused' ? dense(runFused(step, read)) : runPlain(step, read));
        for (const done of lastReads) release(results.get(done) as Tensor);
      }
      return this.outputs.map(read);
    });
  }
}
