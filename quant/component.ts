// A quantized decoder or text encoder is a source of weights like any other, so whatever opens one needs to know no more.
import type { WeightSource } from '../formats/weights/source.js';
import { duringCall } from '../models/call.js';
import type { Component, ComponentSource } from '../models/component.js';
import type { LayerKernel } from '../models/layer.js';
import { Tensor } from '../tensor/tensor.js';
import { applyQuantization, checkLayersExist, type Quantization, type QuantizedComponent } from './quantization.js';

/** Some kernels look up the denoiser's timestep. A component has none, so it is calibrated and run at this one. */
export const TIMELESS = { timesteps: Tensor.of([0]) };

function timeless(kernel: LayerKernel): LayerKernel {
  return {
    forward: (x, fusion) => duringCall(TIMELESS, () => kernel.forward(x, fusion)),
    prepare: () => kernel.prepare?.(),
    release: () => kernel.release?.(),
  };
}

export function quantizedSource(source: WeightSource, read: () => Quantization): QuantizedComponent {
  return {
    ...source,
    quantization: read,
    quantized() {
      const quantization = read();
      const replaced = new Set(quantization.layers.keys());
      const install = (component: Component): void => {
        checkLayersExist(component.layers, quantization, source.origin);
        applyQuantization(component, quantization);
        for (const layer of component.layers) if (replaced.has(layer.name)) layer.kernel = timeless(layer.kernel);
      };
      return { replaced, install };
    },
  };
}

export function isQuantized(source: ComponentSource): source is QuantizedComponent {
  return source.quantized !== undefined;
}
