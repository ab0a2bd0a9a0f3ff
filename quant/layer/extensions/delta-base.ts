// Fine-tuned variants of one base, whose quantized layers hold only their difference from it: y = W_base · x + Δ · x + b.
import { UserError } from '../../../errors.js';
import type { Layer, LayerDefinition, LayerKernel } from '../../../models/layer.js';
import { binary } from '../../../tensor/elementwise.js';
import { toArray } from '../../../tensor/layout.js';
import { scope } from '../../../tensor/memory.js';
import { applyEpilogue } from '../../../tensor/spatial/convolve.js';
import { Tensor } from '../../../tensor/tensor.js';

/** One of the base's layers, without its bias: a variant has its own. */
export interface BaseLayer {
  readonly kernel: LayerKernel;
  /** The same in floats, for training. */
  readonly simulated: LayerKernel;
  /** What the kernel multiplies the plain input by. */
  readWeight(): Float32Array;
}

export interface Base {
  /** Of the layers' weights alone, so that it does not depend on how they are filed. */
  readonly digest: string;
  /** Every variant gets the same object, and so shares the packed weights. */
  layerFor(variant: LayerDefinition): BaseLayer;
}

/** Stands in for a base that was not given, so that a variant can be inspected and not run. */
export function absentBase(digest: string): Base {
  const refuse = (): never => {
    throw new UserError('This model holds only its differences from another; give that one with --base');
  };
  const kernel = { forward: refuse, prepare: refuse };
  return { digest, layerFor: () => ({ kernel, simulated: kernel, readWeight: refuse }) };
}

/** The layer that a recipe's passes round in place of the variant's. */
export function differenceOf(variant: LayerDefinition, base: Base): LayerDefinition {
  const layer = base.layerFor(variant);
  const readWeight = (): Float32Array =>
    scope(() => toArray(binary('sub', Tensor.of(variant.readWeight()), Tensor.of(layer.readWeight()))));
  return { ...variant, readWeight };
}

export function besideBase({ definition }: Layer, difference: LayerKernel, base: Base): LayerKernel {
  const { differentiable } = difference;
  const shared = base.layerFor(definition)[differentiable ? 'simulated' : 'kernel'];
  return {
    differentiable,
    prepare() {
      shared.prepare?.();
      difference.prepare?.();
    },
    forward: (x, { before, after = {} }) =>
      applyEpilogue(difference.forward(x, { before, after: { residual: shared.forward(x, { before }) } }), after),
  };
}
