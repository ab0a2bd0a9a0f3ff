// A symmetric grid for each sample and group of channels, clipped at a percentile, with bits that may change along the
// timeline. The step varies along the sum, so each group is an integer product of its own.
import { z } from 'zod';
import { QUAD } from '../../kernels/binding.js';
import { timestepsFor } from '../../models/call.js';
import { magnitudeQuantiles } from '../../tensor/channel-statistics.js';
import { binary } from '../../tensor/elementwise.js';
import { concat } from '../../tensor/layout.js';
import { chain } from '../../tensor/memory.js';
import { integerProduct } from '../../tensor/product.js';
import { applyPrologue, quantizeActivations, type SampleGrids } from '../../tensor/prologue.js';
import { packIntegers, sliceChannels } from '../../tensor/quantized/integer-matrix.js';
import { roundValues } from '../../tensor/quantized/rounding.js';
import { Tensor } from '../../tensor/tensor.js';
import { type ActivationQuantizer, type ActivationSite, straightThrough } from './quantizer.js';

export const groupedSchema = z.strictObject({
  kind: z.literal('grouped'),
  groupSize: z.int().min(QUAD).max(65536).multipleOf(QUAD),
  percentile: z.number().min(90).max(100),
  /** From each timestep upwards, other bits than the layer's own. */
  phases: z.array(z.strictObject({ from: z.number(), bits: z.int().min(2).max(8) })).max(1000),
});

export type GroupedSettings = z.output<typeof groupedSchema>;

interface Group {
  readonly x: Tensor;
  readonly grids: Required<SampleGrids>;
}

function bitsAt({ phases }: GroupedSettings, timestep: number, otherwise: number): number {
  return phases.toSorted((a, b) => b.from - a.from).find(({ from }) => from <= timestep)?.bits ?? otherwise;
}

function cutIntoGroups(x: Tensor, { groupSize, percentile }: GroupedSettings, bits: number): Group[] {
  const clips = magnitudeQuantiles(x, groupSize, percentile / 100);
  const [batch, count] = clips.shape;
  const peaks = clips.data.includes(0) ? magnitudeQuantiles(x, groupSize, 1) : clips;
  const largest = 2 ** (bits - 1) - 1;
  return Array.from({ length: count }, (_, group) => {
    const step = (at: number): number => (clips.data[at] || peaks.data[at] || largest) / largest;
    const steps = Array.from({ length: batch }, (_, sample) => Math.max(1e-30, step(sample * count + group)));
    return {
      x: x.narrow(-1, group * groupSize, Math.min(groupSize, x.length(-1) - group * groupSize)),
      grids: { steps, zeros: steps.map(() => largest), largestCode: 2 * largest },
    };
  });
}

function simulateGroup({ x, grids: { steps, zeros } }: Group, bits: number): Tensor {
  const ceilings = Float32Array.from(steps, (step, sample) => step * zeros[sample]);
  const clipped = binary(
    'min',
    x,
    Tensor.of(
      ceilings,
      x.shape.map((length, axis) => (axis === 0 ? length : 1)),
    ),
  );
  return roundValues(clipped, { bits, width: x.size / x.length(0), steps: Tensor.of(steps), zeros: Tensor.of(zeros) });
}

/** The samples of a call share their phase, as they do in any sampler. */
export function groupedQuantizer(site: ActivationSite, settings: GroupedSettings): ActivationQuantizer {
  const { window, inputs } = site.definition;
  const { groupSize, phases } = settings;
  const currentBits = (): number => (phases.length > 0 ? bitsAt(settings, timestepsFor(1)[0], site.bits) : site.bits);
  return {
    settings,
    simulate: (x) =>
      straightThrough(x, () => {
        const bits = currentBits();
        return concat(
          cutIntoGroups(x, settings, bits).map((group) => simulateGroup(group, bits)),
          -1,
        );
      }),
    bind(weights) {
      const slices = sliceChannels(weights, groupSize).map(packIntegers);
      return (x, before, after) => {
        if (x.length(-1) !== inputs) throw new RangeError(`expected ${inputs} channels last, got [${x.shape}]`);
        const bits = currentBits();
        const groups = cutIntoGroups(applyPrologue(x, before), settings, bits);
        const add = (partial: Tensor | undefined, index: number): Tensor => {
          const codes = quantizeActivations(groups[index].x, {}, window, bits, groups[index].grids);
          return integerProduct(codes, slices[index], window, { ...(index === groups.length - 1 && after), partial });
        };
        return chain(add(after.partial, 0), [...groups.keys()].slice(1), add);
      };
    },
  };
}
