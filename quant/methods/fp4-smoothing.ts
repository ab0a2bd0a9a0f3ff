// Smoothing whose search rounds to FP4, which is how Four Over Six pairs with AWQ and SmoothQuant.
import type { z } from 'zod';
import { withPrecision } from '../layer/layer-state.js';
import type { LayerMethod } from '../method.js';
import { fp4Options, inFp4 } from './four-over-six.js';
import { smoothing, smoothingOptions, smoothingPass } from './smoothing.js';

const options = smoothingOptions.extend(fp4Options.shape);

export const fp4Smoothing: LayerMethod<z.output<typeof options>> = {
  kind: 'transform',
  options,
  calibrates: true,
  cost: smoothing.cost,
  begin: (subject, { parts, rule }) =>
    smoothingPass(subject, parts, (state, weight) => inFp4(withPrecision(state, { weightBits: 4 }), rule, weight)),
};
