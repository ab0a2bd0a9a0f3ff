// What single papers need at run time. The layer, its kernels and the saved model reach it through this file alone.
import { z } from 'zod';
import { UserError } from '../../../errors.js';
import { type StoredTensor, storedHalves } from '../../../formats/weights/stored-tensor.js';
import type { Layer, LayerDefinition, LayerKernel } from '../../../models/layer.js';
import type { Network } from '../../../models/network.js';
import type { Tensor } from '../../../tensor/tensor.js';
import { slicesFormat } from '../../weights/slices.js';
import type { StoredParts } from '../stored-parts.js';
import { absentBase, type Base, besideBase } from './delta-base.js';
import { type KeyValueRounding, readKeyValueRounding, roundKeysAndValues } from './kv-quantization.js';
import { applyGates, type Gates, gatesSchema, readGates, saveGates } from './lazy-gates.js';
import { hasRouter, type Router, readRouter, storeRouter } from './slice-router.js';

export type { Base } from './delta-base.js';
/** A layer that changes its module, and so gives other outputs than the float layer. */
export { applyHash as changeModule, isHashed as changesModule } from './hashed-attention.js';
/** What takes the place of a layer's one product, if anything does. */
export {
  type Product,
  type SlicedProduct as ExtendedProduct,
  slicedProduct as extendedProduct,
} from './sliced-product.js';

export interface LayerExtras {
  /** Chooses each token's slices of the weights. */
  readonly router?: Router;
  readonly keysAndValues?: KeyValueRounding;
}

export interface NetworkExtras {
  /** Present if the layers hold only their differences from this. */
  readonly base?: Base;
  readonly gates?: Gates;
}

interface ExtraSettings {
  readonly keyValueBits?: number;
}

export const networkExtrasSchema = z.strictObject({
  base: z.strictObject({ digest: z.string().regex(/^[0-9a-f]{64}$/) }).optional(),
  gates: gatesSchema.optional(),
});

export function storeLayerExtras({ router, keysAndValues }: LayerExtras): {
  settings: ExtraSettings;
  tensors: Map<string, StoredTensor>;
} {
  const { bits: keyValueBits, keyDivisors } = keysAndValues ?? {};
  const tensors = storeRouter(router);
  if (keyDivisors) tensors.set('keyDivisors', storedHalves(keyDivisors, [keyDivisors.length]));
  return { settings: keyValueBits ? { keyValueBits } : {}, tensors };
}

export function readLayerExtras(
  parts: StoredParts,
  definition: LayerDefinition,
  { format, keyValueBits }: ExtraSettings & { readonly format?: { readonly kind: string } },
): LayerExtras {
  return {
    router: format?.kind === slicesFormat.kind && hasRouter(parts) ? readRouter(parts, definition.inputs) : undefined,
    keysAndValues: keyValueBits ? readKeyValueRounding(parts, definition, keyValueBits) : undefined,
  };
}

/** What is done to a layer's output, if anything is. */
export function extendedOutput(
  definition: LayerDefinition,
  { keysAndValues }: LayerExtras,
): ((y: Tensor) => Tensor) | undefined {
  return keysAndValues && ((y) => roundKeysAndValues(y, definition, keysAndValues));
}

export function extendedKernel(layer: Layer, kernel: LayerKernel, { base }: NetworkExtras): LayerKernel {
  return base ? besideBase(layer, kernel, base) : kernel;
}

export function extendNetwork(network: Pick<Network, 'branches'>, { gates }: NetworkExtras): void {
  if (gates) applyGates(network, gates);
}

/** Writes their files, and gives their entries in the manifest. */
export function saveNetworkExtras(folder: string, { base, gates }: NetworkExtras): object {
  return { base: base && { digest: base.digest }, gates: gates && saveGates(folder, gates) };
}

export function readNetworkExtras(
  folder: string,
  { base, gates }: z.output<typeof networkExtrasSchema>,
  given: Base | undefined,
): NetworkExtras {
  if (base && given && given.digest !== base.digest)
    throw new UserError(
      `${folder} holds differences from another model than the base given; give the one that it was made with`,
    );
  return { ...(base && { base: given ?? absentBase(base.digest) }), gates: gates && readGates(folder, gates) };
}
