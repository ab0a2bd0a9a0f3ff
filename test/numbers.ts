import fc from 'fast-check';
import { configure, instructionSets } from '../kernels/runtime.js';
import { Generator } from '../tensor/random.js';
import { sizeOf, Tensor } from '../tensor/tensor.js';

export const between = (min, max) => fc.integer({ min, max });
export const seeds = between(0, 2 ** 30);

/** Checks a property on the same cases in every run. */
export function forAll(arbitrary, check, numRuns = 60) {
  fc.assert(
    fc.property(arbitrary, (value) => void check(value)),
    { seed: 20260101, numRuns },
  );
}

export function randomTensor(shape, seed, scale = 1) {
  return Tensor.of(
    new Generator(seed).normal(sizeOf(shape)).map((value) => value * scale),
    shape,
  );
}

/** The largest difference, as a share of the largest expected magnitude or of `floor`. NaN if any value is. */
export function relativeError(actual, expected, floor = 1e-30) {
  if (actual.length !== expected.length) return Infinity;
  let [difference, magnitude] = [0, floor];
  for (let index = 0; index < actual.length; index++) {
    difference = Math.max(difference, Math.abs(actual[index] - expected[index]));
    magnitude = Math.max(magnitude, Math.abs(expected[index]));
  }
  return difference / magnitude;
}

/** Computes on every instruction set and on 1 and 3 threads, requires the same bits of all, and returns them. */
export function onEveryKernel(compute) {
  configure({ isa: 'scalar', threads: 1 });
  const expected = compute();
  for (const isa of instructionSets()) {
    configure({ isa, threads: 3 });
    const index = compute().findIndex(
      (value, at) => value !== expected[at] && !(Number.isNaN(value) && Number.isNaN(expected[at])),
    );
    if (index >= 0) throw new Error(`${isa} differs from the scalar kernel at element ${index}`);
  }
  configure();
  return expected;
}
