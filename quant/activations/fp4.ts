// 4-bit floats with a scale for each block of channels, fitted at run time. The kernels take one grid along a whole sum,
// so what these stand for is then carried on the default quantizer's 8 bits.
import { z } from 'zod';
import { FP4_RULES } from '../../kernels/binding.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { type Fp4Rule, roundFp4 } from '../../tensor/quantized/fp4.js';
import { dynamicQuantizer } from './dynamic.js';
import { type ActivationQuantizer, type ActivationSite, straightThrough } from './quantizer.js';

export const fp4Schema = z.strictObject({ kind: z.literal('fp4'), rule: z.enum(FP4_RULES) });

export function fp4Quantizer(site: ActivationSite, rule: Fp4Rule): ActivationQuantizer {
  const carrier = dynamicQuantizer({ ...site, bits: 8 });
  return {
    settings: { kind: 'fp4', rule },
    simulate: (x) => carrier.simulate(straightThrough(x, () => roundFp4(x, rule).values)),
    bind(weights) {
      const multiply = carrier.bind(weights);
      return (x, before, after) => multiply(roundFp4(applyPrologue(x, before), rule).values, {}, after);
    },
  };
}
