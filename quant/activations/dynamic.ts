// The default: an asymmetric grid fitted at run time, to each token or pixel, or to each image under a wider window.

import { integerProduct } from '../../tensor/product.js';
import { quantizeActivations } from '../../tensor/prologue.js';
import { type IntegerMatrix, packIntegers } from '../../tensor/quantized/integer-matrix.js';
import { roundValues } from '../../tensor/quantized/rounding.js';
import { packPhases, subpixelProduct } from '../../tensor/quantized/subpixel.js';
import { isPointwise, isSame3x3 } from '../../tensor/spatial/window.js';
import type { ActivationQuantizer, ActivationSite, IntegerForward } from './quantizer.js';

export function dynamicQuantizer({ definition, bits }: ActivationSite): ActivationQuantizer {
  const { window, rearranges, upsamples } = definition;
  const bindPlain = (weights: IntegerMatrix): IntegerForward => {
    const packed = packIntegers(weights);
    return (x, before, after) => integerProduct(quantizeActivations(x, before, window, bits), packed, window, after);
  };
  return {
    simulate: (x) => roundValues(x, { bits, width: isPointwise(window) ? x.length(-1) : x.size / x.length(0) }),
    bind(weights) {
      if (!(rearranges && upsamples && isSame3x3(window))) return bindPlain(weights);
      const phases = packPhases(weights);
      let plain: IntegerForward | undefined;
      return (x, before, after) => {
        if (before.upsample === 2 && !after.residual && !after.partial)
          return subpixelProduct(quantizeActivations(x, { ...before, upsample: 1 }, window, bits), phases, after);
        plain ??= bindPlain(weights);
        return plain(x, before, after);
      };
    },
  };
}
