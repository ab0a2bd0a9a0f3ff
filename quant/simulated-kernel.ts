import { FloatKernel, type Fusion, type LayerDefinition, type LayerKernel } from '../models/layer.js';
import { dequantize } from '../tensor/integer-matrix.js';
import { toArray } from '../tensor/layout.js';
import { stage } from '../tensor/stage.js';
import { Tensor } from '../tensor/tensor.js';
import { isPointwise } from '../tensor/window.js';
import { type QuantizedLayer, readIntegers } from './quantized-layer.js';

/** Rounds each run of `span` values to its own asymmetric grid, whose range includes zero. */
function roundActivations(values: Float32Array, span: number, bits: number): Float32Array {
  const largestCode = 2 ** bits - 1;
  for (let start = 0; start < values.length; start += span) {
    const run = values.subarray(start, start + span);
    let [low, high] = [0, 0];
    for (const value of run) [low, high] = [Math.min(low, value), Math.max(high, value)];
    if (low === high) continue;
    const step = (high - low) / largestCode;
    const zero = Math.round(-low / step);
    for (let index = 0; index < span; index++) {
      run[index] = step * (Math.min(largestCode, Math.max(0, Math.round(run[index] / step) + zero)) - zero);
    }
  }
  return values;
}

/** A quantized layer computed in floats. It states what the integer kernel must give, and no reported figure uses it. */
export class SimulatedKernel implements LayerKernel {
  private readonly float: FloatKernel;

  constructor(
    private readonly definition: LayerDefinition,
    private readonly layer: QuantizedLayer,
  ) {
    this.float = new FloatKernel({ ...definition, readWeight: () => dequantize(readIntegers(definition, layer)) });
  }

  forward(x: Tensor, { before, after }: Fusion): Tensor {
    const staged = stage(x, before);
    const span = isPointwise(this.definition.window) ? staged.length(-1) : staged.size / staged.length(0);
    const rounded = roundActivations(toArray(staged), span, this.layer.precision.activationBits);
    return this.float.forward(Tensor.of(rounded, staged.shape), { after });
  }
}
