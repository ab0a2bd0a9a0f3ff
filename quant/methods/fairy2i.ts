// Fairy2i (Wang, Tan, Huang and others, 2025): a real layer is rewritten as a widely-linear complex one, whose weights snap
// to the nearest of ±1 and ±i. What is left is snapped again, once for each bit.
import { z } from 'zod';
import type { LayerDefinition } from '../../models/layer.js';
import { lasting } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import type { LayerMethod } from '../method.js';
import { withGradients } from '../training/custom-gradient.js';
import { beforeRounding, encodingPass, roundingCost, typicalStep } from '../training/trainable/formats.js';
import { merge, type Phases, phaseValues, phaseWeights, split } from '../weights/phases.js';

/** Queries, keys and values, or a block's shifts, scales and gates, have nothing to do with each other. */
function fusedIn({ role, inputs, outputs, weightKeys }: LayerDefinition): number {
  const count = role === 'modulation' && weightKeys.length < 2 ? outputs / inputs : weightKeys.length;
  return Number.isInteger(count) && outputs % count === 0 ? count : 1;
}

/** k of the nearest iᵏ. A tie goes counter-clockwise, and 0 is +1. */
function phaseOf(real: number, imaginary: number): number {
  const [sum, difference] = [real + imaginary, real - imaginary];
  if (sum === 0 || difference === 0) return imaginary > 0 ? (real > 0 ? 1 : 2) : imaginary < 0 ? (real < 0 ? 3 : 0) : 0;
  return 2 * Number(sum < 0) + (Number(sum < 0) ^ Number(difference < 0));
}

/** `complex` is as `split` gives it. */
export function snapPhases(complex: Tensor, stages: number): Phases {
  const [left, count, matrices] = [complex.data.slice(), complex.size / 2, complex.length(1) * complex.length(2)];
  const [codes, scales] = [new Uint8Array(stages * count), new Float32Array(2 * stages * matrices)];
  for (let matrix = 0, entries = count / matrices; matrix < stages * matrices; matrix++) {
    const [start, to] = [(matrix % matrices) * entries, matrix * entries];
    const [sums, counts] = [new Float64Array(2), new Float64Array(2)];
    for (let entry = 0; entry < entries; entry++) {
      const code = phaseOf(left[start + entry], left[count + start + entry]);
      codes[to + entry] = code;
      sums[code & 1] += Math.abs(left[(code & 1) * count + start + entry]);
      counts[code & 1]++;
    }
    for (const axis of [0, 1]) scales[2 * matrix + axis] = sums[axis] / Math.max(1, counts[axis]);
    for (let entry = 0; entry < entries; entry++) {
      const code = codes[to + entry];
      left[(code & 1) * count + start + entry] -= (1 - (code & 2)) * scales[2 * matrix + (code & 1)];
    }
  }
  return { codes, scales };
}

export const fairy2i: LayerMethod = {
  kind: 'weights',
  options: z.strictObject({}),
  calibrates: false,
  formatBits: [1, 2, 3, 4],
  cost: roundingCost,
  begin: ({ definition }) =>
    encodingPass((weights, grid) => {
      const fused = fusedIn(definition);
      const phases = scope(() => snapPhases(lasting(split(Tensor.of(weights), grid, fused)), grid.bits));
      return phaseWeights(phases, grid, fused);
    }),
  form(definition, parts, { rate }) {
    const [{ grid, weights }, fused] = [beforeRounding(definition, parts), fusedIn(definition)];
    const complex = scope(() => lasting(split(weights, grid, fused)));
    const snapped = (): Tensor => Tensor.of(phaseValues(snapPhases(complex, grid.bits), grid.bits), complex.shape);
    return {
      parameters: [{ values: complex, rate: rate * typicalStep(complex, grid.bits) }],
      weight: () => merge(withGradients(snapped(), [complex]), grid),
      finish: () => phaseWeights(snapPhases(complex, grid.bits), grid, fused),
    };
  },
};
