import { UserError } from '../../errors.js';
import type { Fusion, Layer, LayerDefinition, LayerKernel } from '../../models/layer.js';
import { gather } from '../../tensor/gather.js';
import { floatProduct, packFloats } from '../../tensor/product.js';
import { applyPrologue } from '../../tensor/prologue.js';
import type { IntegerMatrix } from '../../tensor/quantized/integer-matrix.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { IntegerForward } from '../activations/quantizer.js';
import { extendedOutput, extendedProduct } from './extensions/registry.js';
import { forInputs } from './input-transform.js';
import { gridOf, type LayerParts, type QuantizedLayer, readLayer } from './quantized-layer.js';

type Forward = LayerKernel['forward'];

function bindProduct(definition: LayerDefinition, parts: LayerParts): IntegerForward {
  const { activations, channelMap } = parts;
  const bind = (weights: IntegerMatrix): IntegerForward => {
    const multiply = activations.bind(weights);
    return channelMap
      ? (x, before, after) => multiply(gather(applyPrologue(x, before), channelMap), {}, after)
      : multiply;
  };
  const sliced = extendedProduct(definition, gridOf(definition, parts.precision), parts, bind);
  if (!sliced) return bind(parts.integers);
  return (x, { transform, ...before }, after) => {
    const input = applyPrologue(x, before);
    return sliced(input, (multiply, own) => multiply(input, { transform }, own), after);
  };
}

function bindSum(definition: LayerDefinition, parts: LayerParts): Forward {
  const { window } = definition;
  const { lowRank, bias = definition.bias } = parts;
  const [multiply, transform] = [bindProduct(definition, parts), forInputs(definition, parts)];
  if (!lowRank)
    return (x, { before = {}, after }) =>
      multiply(x, transform ? { ...before, transform } : before, { bias, ...after });
  const [left, right] = [packFloats(lowRank.left, 'lasting'), packFloats(lowRank.right, 'lasting')];
  return (x, { before, after }) => {
    const input = applyPrologue(x, before);
    const partial = floatProduct(floatProduct(applyPrologue(input, {}, window.padding), right, window), left);
    return multiply(input, { transform }, { bias, partial, ...after });
  };
}

/** Packs a layer's parts, and gives the function that runs them on the integer kernels. */
export function integerForward(definition: LayerDefinition, parts: LayerParts): Forward {
  // The result must not keep `parts`, whose codes it has packed.
  const [forward, finish] = [bindSum(definition, parts), extendedOutput(definition, parts)];
  return finish ? (x, fusion) => finish(forward(x, fusion)) : forward;
}

/** Runs a stored layer, which it reads on first use. */
export class IntegerKernel implements LayerKernel {
  private prepared?: Forward;

  constructor(
    private readonly definition: LayerDefinition,
    private readonly layer: QuantizedLayer,
  ) {}

  prepare(): Forward {
    try {
      this.prepared ??= integerForward(this.definition, readLayer(this.definition, this.layer));
      return this.prepared;
    } catch (error) {
      if (!(error instanceof RangeError)) throw error;
      throw new UserError(`cannot load quantized layer ${this.definition.name}: ${error.message}`);
    }
  }

  release(): void {
    this.prepared = undefined;
  }

  forward(x: Tensor, fusion: Fusion): Tensor {
    return this.prepare()(x, fusion);
  }
}

export function integerKernels(
  layers: readonly Layer[],
  quantized: ReadonlyMap<string, QuantizedLayer>,
): Map<Layer, LayerKernel> {
  return new Map(
    layers.flatMap((layer) => {
      const stored = quantized.get(layer.name);
      return stored ? [[layer, new IntegerKernel(layer.definition, stored)] as const] : [];
    }),
  );
}
