// A quantized layer computed in floats. It is what training differentiates and what the integer kernel must give. No
// reported figure uses it.
import type { LayerDefinition, LayerKernel } from '../../models/layer.js';
import { applyPrologue, type ChannelTransform } from '../../tensor/prologue.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import { convolve } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { mapChannels } from './channel-map.js';
import {
  type ExtendedProduct,
  extendedOutput,
  extendedProduct,
  type LayerExtras,
  type Product,
} from './extensions/registry.js';
import { forInputs } from './input-transform.js';
import type { LowRank } from './pooled-low-rank.js';
import { gridOf, type LayerParts } from './quantized-layer.js';

/** The functions are called on each pass, so they may compute from parameters that are being learned. */
export interface Simulation extends Pick<LayerParts, 'channelMap'>, LayerExtras {
  /** [outputs, taps * inputs] */
  weight(): Tensor;
  /** For weights in slices, in place of one product with `weight`. */
  readonly sliced?: ExtendedProduct<Tensor>;
  roundInput(x: Tensor): Tensor;
  transform(): ChannelTransform | undefined;
  readonly lowRank?: LowRank;
  readonly bias?: Tensor;
}

export function weightMatrix({ outputs }: LayerDefinition, values: Float32Array): Tensor {
  return Tensor.of(values, [outputs, values.length / outputs]);
}

/** A layer as it is: quantized with `parts`, else in float. */
export function fixedSimulation(definition: LayerDefinition, parts?: LayerParts): Simulation {
  const transform = parts && forInputs(definition, parts);
  let weight: Tensor | undefined;
  return {
    weight() {
      weight ??= weightMatrix(definition, parts ? dequantize(parts.integers) : definition.readWeight());
      return weight;
    },
    sliced:
      parts &&
      extendedProduct(definition, gridOf(definition, parts.precision), parts, (weights) =>
        weightMatrix(definition, dequantize(weights)),
      ),
    channelMap: parts?.channelMap,
    keysAndValues: parts?.keysAndValues,
    roundInput: (x) => parts?.activations.simulate(x) ?? x,
    transform: () => transform,
    lowRank: parts?.lowRank,
    bias: parts?.bias ?? definition.bias,
  };
}

export function simulatedKernel(definition: LayerDefinition, simulation: Simulation): LayerKernel {
  const { window } = definition;
  return {
    differentiable: true,
    forward(x, { before, after }) {
      const { lowRank, bias, channelMap, sliced } = simulation;
      const input = applyPrologue(x, before);
      const partial = lowRank && convolve(convolve(input, lowRank.right, window), lowRank.left);
      const rounded = simulation.roundInput(
        mapChannels(applyPrologue(input, { transform: simulation.transform() }), channelMap),
      );
      const product: Product<Tensor> = (weight, epilogue) => convolve(rounded, weight, window, epilogue);
      const epilogue = { bias, partial, ...after };
      const y = sliced ? sliced(input, product, epilogue) : product(simulation.weight(), epilogue);
      return extendedOutput(definition, simulation)?.(y) ?? y;
    },
  };
}
