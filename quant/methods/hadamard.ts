// Rotates blocks of input channels by a Hadamard matrix, and the weights to match, which spreads an outlier over its
// block (QuaRot: Ashkboos and others, 2024). A norm's modulation does not commute with it, so it runs with the layer.
import { z } from 'zod';
import type { LayerDefinition } from '../../models/layer.js';
import { isPointwise } from '../../tensor/spatial/window.js';
import { rotationSchema } from '../layer/quantized-layer.js';
import type { LayerMethod } from '../method.js';

const options = z.strictObject({
  /** The largest block. A layer gets the largest power of two up to this that divides its channels. */
  blockSize: rotationSchema.default(64),
  /** Under a window the grid spans an image, and finding its range after a rotation takes another pass over memory. */
  convolutions: z.boolean().default(true),
});

type Options = z.output<typeof options>;

function blockOf({ inputs }: LayerDefinition, { blockSize }: Options): number {
  return Math.min(blockSize, inputs & -inputs);
}

export const hadamard: LayerMethod<Options> = {
  kind: 'transform',
  options,
  calibrates: false,
  appliesTo: (definition, settings) =>
    blockOf(definition, settings) > 1 && (settings.convolutions || isPointwise(definition.window)),
  cost: () => ({ bytes: 0, observing: 0, applying: 0 }),
  begin: ({ definition }, settings) => ({ apply: (state) => ({ ...state, rotation: blockOf(definition, settings) }) }),
};
