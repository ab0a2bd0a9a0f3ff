import { copy } from '../../tensor/elementwise.js';
import { once } from '../../tensor/gradients/flow.js';
import { dense } from '../../tensor/layout.js';
import { release, scope } from '../../tensor/memory.js';
import { applyPrologue } from '../../tensor/prologue.js';
import type { Tensor } from '../../tensor/tensor.js';
import { sumOf } from '../../tensor/values.js';
import { depthOf } from '../layer.js';
import type { StepReuse } from '../step-reuse.js';
import { fuse, inputsOf, schedule } from './fusion.js';
import type { Cell, Fused, Plain, Step, Value } from './value.js';

/** The most of a graph's work that a step which reuses may do. */
const SHORTCUT_SHARE = 0.12;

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

interface Planned {
  readonly cell: Cell;
  readonly step: Step;
  readonly lastReads: readonly Cell[];
}

/** The steps that lead to the outputs, if the value of `given` is known. */
function stepsTo(outputs: readonly Value[], given?: Cell): Planned[] {
  const [steps, readLater]: [Planned[], Set<Cell>] = [[], new Set(outputs.map(({ cell }) => cell))];
  for (const cell of schedule(outputs).reverse()) {
    if (!cell.step || cell === given || !readLater.has(cell)) continue;
    const reads = new Set(inputsOf(cell.step).map((input) => input.cell));
    steps.push({ cell, step: cell.step, lastReads: [...reads].filter((read) => read.step && !readLater.has(read)) });
    for (const read of reads) readLater.add(read);
  }
  return steps.reverse();
}

function macsOf(steps: readonly Planned[]): number {
  return sumOf(steps, ({ cell, step }) =>
    step.kind === 'fused' && step.layer ? cell.size * depthOf(step.layer.definition) : 0,
  );
}

/**
 * A graph does not say where its blocks are, so it reuses the earliest layer's output that spares it most of its work. In a
 * UNet that is a deep feature on its way to an outer skip connection.
 */
function shortcutOf(outputs: readonly Value[], whole: readonly Planned[]): { cell?: Cell; steps: readonly Planned[] } {
  const most = SHORTCUT_SHARE * macsOf(whole);
  for (const { cell, step } of whole) {
    const steps = step.kind === 'fused' && step.layer ? stepsTo(outputs, cell) : whole;
    if (macsOf(steps) <= most) return { cell, steps };
  }
  return { steps: whole };
}

/** The steps that compute a graph for one set of input shapes. */
export class Plan {
  private readonly steps: readonly Planned[];
  private readonly shortcut = once(() => shortcutOf(this.outputs, this.steps));

  constructor(
    private readonly inputs: readonly Value[],
    private readonly outputs: readonly Value[],
  ) {
    fuse(outputs);
    this.steps = stepsTo(outputs);
  }

  run(feeds: readonly Tensor[], reuse?: StepReuse): Tensor[] {
    return scope(() => {
      const results = new Map(this.inputs.map(({ cell }, index) => [cell, dense(feeds[index])]));
      const read: Read = (value) => value.bind(value.cell.data ?? (results.get(value.cell) as Tensor).data);
      const [shortcut, { foreseen, keep } = {}] = [reuse && this.shortcut(), reuse?.take(this)];
      if (foreseen && shortcut?.cell) results.set(shortcut.cell, foreseen);
      for (const { cell, step, lastReads } of foreseen && shortcut ? shortcut.steps : this.steps) {
        const result = step.kind === 'fused' ? dense(runFused(step, read)) : runPlain(step, read);
        results.set(cell, result);
        if (cell === shortcut?.cell) keep?.(result);
        for (const done of lastReads) release(results.get(done) as Tensor);
      }
      return this.outputs.map(read);
    });
  }
}
