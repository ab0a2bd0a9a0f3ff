// What a measured layer can become, and what each form costs in bytes and time. Time is modelled and never clocked, so
// that a plan is the same on every run and machine.

import { LANES } from '../../kernels/binding.js';
import { type LayerDefinition, weightCount } from '../../models/layer.js';
import { roundUp } from '../../tensor/prologue.js';
import { groupsPerRow, streamBytes } from '../../tensor/quantized/integer-matrix.js';
import { isPointwise, tapsOf } from '../../tensor/spatial/window.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Operation } from '../../tensor/trace.js';
import type { InputTransform } from '../layer/input-transform.js';
import { gridOf, type Precision } from '../layer/quantized-layer.js';
import type { Costs, Priced } from '../planning/allocation.js';

const FLOAT_BYTES = Float32Array.BYTES_PER_ELEMENT;
/** About what a tensor's entry takes in a file's header, besides its layer's name. */
const HEADER_BYTES = 80;

/** In multiply-adds of 4-bit weights, as timed with VNNI. */
const WORK = {
  floatProduct: 3.4,
  /**
   * For each value that is read or written, for each row, and for each row's grid. A convolution has one grid a sample, but
   * is charged too: that lets narrow ones stay in float, without which `fashion-ddpm` loses 10 dB.
   */
  value: 100,
  row: 4000,
  grid: 4000,
  /** For each input. Under a window, a rotation takes a pass of its own. */
  divisors: 30,
  rotation: 60,
  rotationUnderWindow: 170,
  /** With fewer rows, a product takes as long as reading its weights. */
  fewestRows: 4,
};

/** With VNNI all widths are equally fast. Plain AVX2 widens its sums the more often, the larger the codes are. */
function productWork({ weightBits, groupSize }: Precision): number {
  if (weightBits <= 4) return 1;
  // A group's multiplier makes a whole byte of any code.
  if (groupSize > 0 || weightBits === 8) return 1.7;
  return weightBits === 5 ? 1.1 : 1.3;
}

export interface LayerForm {
  /** Absent for float. */
  readonly precision?: Precision;
  readonly transform?: InputTransform;
  readonly unrounded?: boolean;
  /** Of the error feedback. Absent for rounding to the nearest. */
  readonly damping?: number;
}

export type Choice = LayerForm & Priced;

/** `rows` are the layer's for one sample. `seconds` is in the units of `WORK`. */
export function costsOf(definition: LayerDefinition, rows: number, form: LayerForm): Costs {
  const [{ name, inputs, outputs, window }, { precision, transform: { divisors, rotation } = {} }] = [definition, form];
  const products = Math.max(rows, WORK.fewestRows) * roundUp(outputs, LANES) * inputs * tapsOf(window);
  const [passing, entry] = [rows * (WORK.row + WORK.value * (inputs + outputs)), name.length + HEADER_BYTES];
  if (!precision)
    return { bytes: FLOAT_BYTES * weightCount(definition) + entry, seconds: WORK.floatProduct * products + passing };
  const grid = gridOf(definition, precision);
  const parts = [streamBytes(grid), FLOAT_BYTES * outputs, outputs * groupsPerRow(grid), divisors?.byteLength ?? 0];
  const turning = isPointwise(window) ? WORK.rotation : WORK.rotationUnderWindow;
  const transforming = rotation ? turning : divisors ? WORK.divisors : 0;
  const product = productWork(precision) * products + passing + WORK.grid * rows;
  return {
    bytes: parts.reduce((sum, bytes) => sum + (bytes && bytes + entry), entry),
    seconds: (form.unrounded ? 2 * product + passing : product) + transforming * rows * inputs,
  };
}

/** The time of an operator between the layers. */
export function workOf(operation: Operation, result: Tensor): number {
  if (operation.op === 'attention') {
    const { k } = operation;
    return (2 * WORK.floatProduct * result.size * k.size) / k.length(0) / k.length(-1);
  }
  const isView = 'x' in operation && operation.x.data.buffer === result.data.buffer;
  return isView || operation.op === 'layer' ? 0 : WORK.value * result.size;
}

/** Those that no other beats in error, bytes and time together. */
export function undominated(choices: readonly Choice[]): Choice[] {
  const kept: Choice[] = [];
  for (const choice of choices.toSorted((a, b) => a.error - b.error)) {
    if (!kept.some(({ bytes, seconds }) => bytes <= choice.bytes && seconds <= choice.seconds)) kept.push(choice);
  }
  return kept;
}
