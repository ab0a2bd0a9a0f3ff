// Keys and values in a few bits, with QServe's SmoothAttention (Lin, Tang, Yang and others, 2024): the keys' outlying
// channels move into the queries, which are not rounded.
import { z } from 'zod';
import { convolve } from '../../tensor/spatial/convolve.js';
import type { Tensor } from '../../tensor/tensor.js';
import { raisePeaks, SMALLEST_PEAK } from '../calibration/input-sample.js';
import { givesKeys, keyRange } from '../layer/extensions/kv-quantization.js';
import { finiteWeight } from '../layer/layer-state.js';
import { bitsSchema } from '../layer/quantized-layer.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import type { LayerMethod } from '../method.js';
import { asHalves } from '../weights/whole-numbers.js';

const options = z.strictObject({
  bits: bitsSchema.default(4),
  /** Each channel of the keys is divided by its largest magnitude to this power. With 0, nothing is smoothed. */
  alpha: z.number().min(0).max(1).default(0.5),
});

export const kv: LayerMethod<z.output<typeof options>> = {
  kind: 'activations',
  options,
  calibrates: true,
  appliesTo: ({ role, attention }) => role === 'attention-input' && attention?.gives !== 'q',
  whyUnsupported: (definition) =>
    givesKeys(definition)
      ? undefined
      : 'needs keys that go into attention as the layer gives them, which those of Wan, FLUX, Z-Image and ONNX graphs may not; leave it out',
  cost({ definition, rows }) {
    const weights = definition.inputs * keyRange(definition)[1];
    return { bytes: Float32Array.BYTES_PER_ELEMENT * weights, observing: rows * weights, applying: 0 };
  },
  begin({ definition }, { bits, alpha }) {
    const [{ inputs, window, bias }, [start, width]] = [definition, keyRange(definition)];
    const peaks = new Float32Array(width).fill(SMALLEST_PEAK);
    let weight: Tensor | undefined;
    return {
      observe({ plain }) {
        weight ??= weightMatrix(
          { ...definition, outputs: width },
          finiteWeight(definition).slice(start * inputs, (start + width) * inputs),
        );
        raisePeaks(peaks, convolve(plain(), weight, window, { bias: bias?.narrow(0, start, width) }));
      },
      apply(state) {
        const keyDivisors = alpha > 0 ? asHalves(peaks.map((peak) => peak ** alpha)) : undefined;
        return { ...state, keysAndValues: { bits, keyDivisors } };
      },
    };
  },
};
