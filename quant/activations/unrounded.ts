// An input that loses next to nothing: its codes, and then the codes of what those missed, each go through the weights.
import { z } from 'zod';
import { binary } from '../../tensor/elementwise.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { dynamicQuantizer } from './dynamic.js';
import type { ActivationQuantizer, ActivationSite } from './quantizer.js';

export const unroundedSchema = z.strictObject({ kind: z.literal('unrounded') });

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
        return multiply(input, {}, { ...after, partial: multiply(missed, {}, { partial: after.partial }) });
      };
    },
  };
}
