import { readSafetensors } from '../../formats/weights/safetensors.js';
import { toFloat32 } from '../../formats/weights/stored-tensor.js';
import { packagePath } from '../../paths.js';
import { binary } from '../../tensor/elementwise.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Generator } from '../../tensor/random.js';
import { total } from '../../tensor/reduction.js';
import { sizeOf, Tensor } from '../../tensor/tensor.js';

const BUCKETS = 31;
const [LOSS_SEED, DIGEST_SEED] = [100, 101];

export const REFERENCE = readSafetensors(packagePath('test', 'fixtures', 'gradients.safetensors'));

/** Uniform within ±2. This and `digest` mirror test/reference/gradients.py. */
export function drawn(seed, shape) {
  return Tensor.of(
    new Generator(seed).uniform(sizeOf(shape)).map((value) => 4 * value - 2),
    shape,
  );
}

export function digest(values) {
  const [sums, weights] = [new Float64Array(BUCKETS), drawn(DIGEST_SEED, [values.length]).data];
  for (let index = 0; index < values.length; index++) sums[index % BUCKETS] += values[index] * weights[index];
  return sums;
}

export function recordedDigests(name) {
  const values = toFloat32(REFERENCE.tensors.get(name));
  return Array.from({ length: values.length / BUCKETS }, (_, row) => values.slice(row * BUCKETS, (row + 1) * BUCKETS));
}

export function lossOf(out) {
  return total(binary('mul', out, drawn(LOSS_SEED, out.shape)));
}

/** The gradients of a randomly weighted sum of the output, as arrays. */
export function gradientArrays(parameters, forward, options?) {
  return scope(() =>
    gradientsOf(parameters, () => lossOf(forward()), options).gradients.map((each) => each && toArray(each)),
  );
}
