// An input that loses next to nothing: its codes, and then the codes of what those missed, each go through the weights.
import { z } from 'zod';
import { binary } from '../../tensor/elementwise.js';
import { concat } from '../../tensor/layout.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { applyEpilogue } from '../../tensor/spatial/convolve.js';
import { dynamicQuantizer } from './dynamic.js';
import type { ActivationQuantizer, ActivationSite } from './quantizer.js';

export const unroundedSchema = z.strictObject({ kind: z.literal('unrounded') });

/** The time of so few rows is that of reading the weights, so both sets of codes go through in one product. */
const FEW_ROWS = 8;

export function unroundedQuantizer({ definition }: Pick<ActivationSite, 'definition'>): ActivationQuantizer {
  const rounding = dynamicQuantizer({ definition: { ...definition, rearranges: false }, bits: 8 });
  return {
    settings: { kind: 'unrounded' },
    simulate: (x) => x,
    bind(weights) {
      const multiply = rounding.bind(weights);
      return (x, before, after) => {
        const input = applyPrologue(x, before);
        const missed = binary('sub', input, rounding.simulate(input));
        if (input.size <= FEW_ROWS * input.length(-1) && !after.partial) {
          const both = multiply(concat([input, missed], 0), {}, {});
          const [own, partial] = [0, 1].map((half) => both.narrow(0, half * x.length(0), x.length(0)));
          return applyEpilogue(own, { ...after, partial });
        }
        return multiply(input, {}, { ...after, partial: multiply(missed, {}, { partial: after.partial }) });
      };
    },
  };
}
