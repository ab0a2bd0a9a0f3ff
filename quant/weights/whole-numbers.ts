// What the formats of the learned methods share: float16 scales, and whole numbers on the kernels' narrowest grid.
import { storedHalves, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { fromCodes, type Grid, type IntegerMatrix } from '../../tensor/quantized/integer-matrix.js';

/** The values as a file keeps them, so that what is trained is what is saved. */
export function asHalves(values: Float32Array): Float32Array {
  return toFloat32(storedHalves(values, [values.length]));
}

/** Whole numbers times a scale for each row. Where they do not fit a byte, it gives their values. */
export function wholeNumbers(numbers: Int16Array, scales: Float32Array, grid: Grid): IntegerMatrix | Float32Array {
  let reach = 1;
  for (let at = 0; at < numbers.length; at++) reach |= numbers[at] < 0 ? ~numbers[at] : numbers[at];
  const [bits, depth] = [33 - Math.clz32(reach), grid.taps * grid.channels];
  if (bits > 8) return new Float32Array(numbers).map((number, at) => number * scales[Math.floor(at / depth)]);
  return fromCodes(new Int8Array(numbers), { ...grid, bits, groupSize: 0 }, { scales, multipliers: new Int8Array(0) });
}
