// The activation and weight codes that both forms start from.
import type { GraphWriter } from '../../models/onnx/export/writer.js';
import { dequantize, type IntegerMatrix } from '../../tensor/quantized/integer-matrix.js';

/** As in the kernels: it keeps an all-zero input from dividing by zero. */
const SMALLEST_STEP = 1e-30;

/** Names of values in the graph. A row's value is step * (code - zero). */
export interface RoundedRows {
  /** uint8 [rows, length]. */
  readonly codes: string;
  /** float [rows]. */
  readonly step: string;
  /** float [rows]. */
  readonly zero: string;
  /** `zero` as uint8. */
  readonly zeroCode: string;
}

/** Fits a grid to each row of a matrix and rounds to it, as `quantizeActivations` does. */
export function roundRows(writer: GraphWriter, rows: string, bits: number): RoundedRows {
  const extreme = (which: 'Min' | 'Max'): string =>
    writer.add(which, [writer.add(`Reduce${which}`, [rows, writer.integers([1])], { keepdims: 0 }), writer.scalar(0)]);
  const [low, largest] = [extreme('Min'), writer.scalar(2 ** bits - 1)];
  const span = writer.add('Sub', [extreme('Max'), low]);
  const step = writer.add('Max', [writer.add('Div', [span, largest]), writer.scalar(SMALLEST_STEP)]);
  const zero = writer.add('Round', [writer.add('Div', [writer.add('Neg', [low]), step])]);
  const zeroCode = writer.cast(zero, 'U8');
  // QuantizeLinear saturates at 255, so a narrower grid needs its own ceiling.
  const ceiling = (): string => writer.reshape(writer.add('Mul', [writer.add('Sub', [largest, zero]), step]), [-1, 1]);
  const clipped = bits < 8 ? writer.add('Min', [rows, ceiling()]) : rows;
  return { codes: writer.add('QuantizeLinear', [clipped, step, zeroCode], { axis: 0 }), step, zero, zeroCode };
}

/** code * multiplier, which always fits a signed byte. */
export function multipliedCodes(matrix: IntegerMatrix): Float32Array {
  return dequantize({ ...matrix, scales: matrix.scales.map(() => 1) });
}
