// Measures what rounding costs: at a layer's own output, at the denoiser's, and at the end of sampling.

import { evaluate } from '../../models/evaluate.js';
import { intercepting, type Layer, withKernels } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import { binary } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { total } from '../../tensor/reduction.js';
import type { Tensor } from '../../tensor/tensor.js';
import { meanOf } from '../../tensor/values.js';
import type { RecordedCall } from '../calibration/replay.js';
import type { Kernels, Trace } from './evaluator.js';

/** Up to `count` items, evenly spread, from the first on. */
export function spreadOver<Item>(items: readonly Item[], count: number): Item[] {
  const length = Math.min(count, items.length);
  return Array.from({ length }, (_, index) => items[Math.floor((index * items.length) / length)]);
}

function meanSquaredError(a: Float32Array, b: Float32Array): number {
  let squares = 0;
  for (let index = 0; index < a.length; index++) squares += (a[index] - b[index]) ** 2;
  return squares / a.length;
}

/** Each kernel's squared error on the float model's inputs to its layer. */
export function layerErrors(network: Network, kernels: Kernels, calls: readonly RecordedCall[]): Map<Layer, number> {
  const errors = new Map<Layer, number>();
  intercepting(
    [...kernels.keys()],
    (layer, float, x, fusion) => {
      const exact = float.forward(x, fusion);
      const error = scope(() => {
        const miss = binary('sub', (kernels.get(layer) ?? float).forward(x, fusion), exact);
        return total(binary('mul', miss, miss)).data[0];
      });
      errors.set(layer, (errors.get(layer) ?? 0) + error);
      return exact;
    },
    () => {
      for (const call of calls) scope(() => void network.forward(call));
    },
  );
  return errors;
}

/** The paper's δ: for each of the float model's calls, how far the student's output is from it on the same input. */
export function driftOf(network: Network, kernels: Kernels, calls: readonly RecordedCall[]): number[] {
  return calls.map((call) => {
    const output = withKernels(kernels, () => evaluate(network.layers, () => network.forward(call)));
    return meanSquaredError(output, toArray(call.output as Tensor));
  });
}

/** A geometric mean over the seeds, as a mean PSNR is, so that one unstable seed does not decide. */
export function finalError(student: Trace, teacher: Trace): number {
  const logs = student.results.map((x, seed) => Math.log(meanSquaredError(x, teacher.results[seed]) + 1e-30));
  return Math.exp(meanOf(logs));
}
