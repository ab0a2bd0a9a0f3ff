import { type StoredTensor, storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { Adam } from '../../tensor/adam.js';
import { Tensor } from '../../tensor/tensor.js';

/** A tensor that training changes in place. It is dense, and its memory is its own. */
export interface Parameter {
  readonly values: Tensor;
  readonly rate: number;
  /** AdamW's weight decay. */
  readonly decay?: number;
  /** For a table with a row for each timestep: a row moves, and counts a step, only when it was used. */
  readonly byRow?: boolean;
  /** Its values are kept within these. */
  readonly bounds?: readonly [least: number, most: number];
}

export function parameter(
  values: ArrayLike<number>,
  shape: readonly number[],
  rate: number,
  more: Partial<Parameter> = {},
): Parameter {
  return { values: Tensor.of(Float32Array.from(values), shape), rate, ...more };
}

/** Losses are means of small squares, so their gradients lie far below Adam's usual epsilon. */
const EPSILON = 1e-15;
const BETA2 = 0.99;

function partsOf(x: Tensor, byRow: boolean | undefined): Tensor[] {
  const size = x.size / x.length(0);
  return byRow
    ? Array.from({ length: x.length(0) }, (_, row) => Tensor.of(x.data.subarray(row * size, (row + 1) * size)))
    : [x];
}

export class Optimizer {
  private readonly states: Adam[][];

  constructor(private readonly parameters: readonly Parameter[]) {
    this.states = parameters.map(({ values, byRow }) => partsOf(values, byRow).map((part) => new Adam(part)));
  }

  /** `pace` multiplies every rate. */
  update(gradients: readonly (Tensor | undefined)[], pace: number): void {
    for (const [index, { values, rate, decay, byRow, bounds }] of this.parameters.entries()) {
      const gradient = gradients[index];
      if (!gradient) continue;
      for (const [row, part] of partsOf(gradient, byRow).entries()) {
        if (byRow && part.data.every((value) => value === 0)) continue;
        this.states[index][row].update(part, { rate: rate * pace, decay, beta2: BETA2, epsilon: EPSILON });
      }
      if (bounds) values.data.set(values.data.map((value) => Math.min(bounds[1], Math.max(bounds[0], value))));
    }
  }

  /** Forgets the moments of parameters whose meaning has changed. */
  restart(parameters: readonly Parameter[]): void {
    for (const state of parameters.flatMap((given) => this.states[this.parameters.indexOf(given)])) {
      state.steps = 0;
      state.means.fill(0);
      state.squares.fill(0);
    }
  }

  store(): [string, StoredTensor][] {
    const states = this.states.flat();
    const stored = (values: Float32Array): StoredTensor => storedFloats(values, [values.length]);
    return [
      ['steps', stored(Float32Array.from(states, ({ steps }) => steps))],
      ...states.flatMap(({ means, squares }, at): [string, StoredTensor][] => [
        [`means.${at}`, stored(means)],
        [`squares.${at}`, stored(squares)],
      ]),
    ];
  }

  restore(tensors: ReadonlyMap<string, StoredTensor>): void {
    const read = (name: string): Float32Array => toFloat32(tensors.get(name) as StoredTensor);
    const steps = read('steps');
    for (const [at, state] of this.states.flat().entries()) {
      state.steps = steps[at];
      state.means.set(read(`means.${at}`));
      state.squares.set(read(`squares.${at}`));
    }
  }
}
