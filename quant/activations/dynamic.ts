// The default: an asymmetric grid fitted at run time, to each token or pixel, or to each image under a wider window.

import { integerProduct } from '../../tensor/product.js';
import { quantizeActivations } from '../../tensor/prologue.js';
import { packIntegers } from '../../tensor/quantized/integer-matrix.js';
import { roundValues } from '../../tensor/quantized/rounding.js';
import { isPointwise } from '../../tensor/spatial/window.js';
import type { ActivationQuantizer, ActivationSite } from './quantizer.js';

export function dynamicQuantizer({ definition: { window }, bits }: ActivationSite): ActivationQuantizer {
  return {
    simulate: (x) => roundValues(x, { bits, width: isPointwise(window) ? x.length(-1) : x.size / x.length(0) }),
    bind(weights) {
      const packed = packIntegers(weights);
      return (x, before, after) => integerProduct(quantizeActivations(x, before, window, bits), packed, window, after);
    },
  };
}
