// One grid for the whole input, looked up by the value of the timestep, so that any sampler and step count can use it.

import { z } from 'zod';
import { storedArray, storedFloats } from '../../formats/weights/stored-tensor.js';
import { timestepsFor } from '../../models/call.js';
import { integerProduct } from '../../tensor/product.js';
import { quantizeActivations } from '../../tensor/prologue.js';
import { packIntegers } from '../../tensor/quantized/integer-matrix.js';
import { roundValues } from '../../tensor/quantized/rounding.js';
import { Tensor } from '../../tensor/tensor.js';
import { roundHalfEven } from '../../tensor/values.js';
import { ANY, type StoredParts } from '../layer/stored-parts.js';
import type { ActivationQuantizer, ActivationSite, GridTable, StaticGrid } from './quantizer.js';

export const staticSchema = z.strictObject({ kind: z.literal('static'), interpolate: z.boolean() });

/** The entries on both sides of a timestep, and how far it lies towards the second. */
export function locate(timesteps: readonly number[], timestep: number): [below: number, above: number, share: number] {
  const above = timesteps.findIndex((entry) => entry >= timestep);
  if (above <= 0) return above === 0 ? [0, 0, 0] : [timesteps.length - 1, timesteps.length - 1, 0];
  return [above - 1, above, (timestep - timesteps[above - 1]) / (timesteps[above] - timesteps[above - 1])];
}

export function nearestEntry(timesteps: readonly number[], timestep: number): number {
  const [below, above, share] = locate(timesteps, timestep);
  return share < 0.5 ? below : above;
}

export function gridAt({ timesteps, groups, grids, interpolate }: GridTable, timestep: number): StaticGrid {
  const [below, above, exact] = locate(timesteps, timestep);
  const [from, to, share] = [grids[groups[below]], grids[groups[above]], interpolate ? exact : Math.round(exact)];
  const blend = (key: keyof StaticGrid): number => from[key] * (1 - share) + to[key] * share;
  return { step: blend('step'), zero: roundHalfEven(blend('zero')) };
}

export function staticQuantizer(
  { definition: { window }, bits }: ActivationSite,
  table: GridTable,
): ActivationQuantizer {
  const { timesteps, groups, grids, interpolate } = table;
  const gridsFor = (x: Tensor): { steps: number[]; zeros: number[] } => {
    const chosen = timestepsFor(x.length(0)).map((timestep) => gridAt(table, timestep));
    return { steps: chosen.map(({ step }) => step), zeros: chosen.map(({ zero }) => zero) };
  };
  return {
    settings: { kind: 'static', interpolate },
    table,
    tensors: {
      timesteps: storedFloats(Float32Array.from(timesteps), [timesteps.length]),
      groups: storedArray('U16', Uint16Array.from(groups), [groups.length]),
      grids: storedFloats(Float32Array.from(grids.flatMap(({ step, zero }) => [step, zero])), [grids.length, 2]),
    },
    simulate(x) {
      const { steps, zeros } = gridsFor(x);
      return roundValues(x, { bits, width: x.size / x.length(0), steps: Tensor.of(steps), zeros: Tensor.of(zeros) });
    },
    bind(weights) {
      const packed = packIntegers(weights);
      return (x, before, after) =>
        integerProduct(quantizeActivations(x, before, window, bits, gridsFor(x)), packed, window, after);
    },
  };
}

export function readGridTable(parts: StoredParts, bits: number, interpolate: boolean): GridTable {
  const timesteps = [...parts.floats('timesteps', 'F32', [ANY])];
  const groups = [...parts.floats('groups', 'U16', [timesteps.length])];
  const pairs = parts.floats('grids', 'F32', [ANY, 2]);
  const grids = Array.from({ length: pairs.length / 2 }, (_, at) => ({ step: pairs[2 * at], zero: pairs[2 * at + 1] }));
  const sound =
    timesteps.every((timestep, at) => at === 0 || timestep > timesteps[at - 1]) &&
    groups.every((group) => group < grids.length) &&
    grids.every(({ step, zero }) => step > 0 && zero >= 0 && zero <= 2 ** bits - 1);
  if (!sound) parts.refuse('has an impossible table of activation grids');
  return { timesteps, groups, grids, interpolate };
}
