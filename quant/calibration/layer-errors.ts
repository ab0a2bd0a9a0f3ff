// How far each quantized layer's output is from the float layer's, on the float model's own inputs. No error carries
// over from earlier layers, and the gate and residual that follow a layer, which would hide its error, are left out.
import { timestepsFor } from '../../models/call.js';
import type { Layer, LayerKernel } from '../../models/layer.js';
import { binary } from '../../tensor/elementwise.js';
import { reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { reduce } from '../../tensor/reduction.js';
import { applyEpilogue } from '../../tensor/spatial/convolve.js';
import type { Tensor } from '../../tensor/tensor.js';
import { sumOf } from '../../tensor/values.js';
import { integerKernels } from '../layer/integer-kernel.js';
import type { QuantizedLayer } from '../layer/quantized-layer.js';

const DIGITS = 3;

/** An error is ‖quantized − float‖ / ‖float‖. It is null for a layer in float, and where it is not a number. */
export interface LayerErrors {
  /** From the noisiest down. */
  readonly timesteps: number[];
  readonly layers: { name: string; overall: number | null; byTimestep: (number | null)[] }[];
}

/** Sums of squares. */
interface Energy {
  readonly missed: number;
  readonly exact: number;
}

function energyPerSample(x: Tensor): Float32Array {
  return reduce('sum', reshape(binary('mul', x, x), [x.length(0), -1]), [1]).data;
}

function relativeError(energies: readonly Energy[]): number | null {
  const [missed, exact] = [sumOf(energies, (energy) => energy.missed), sumOf(energies, (energy) => energy.exact)];
  const error = missed === 0 ? 0 : Math.sqrt(missed / exact);
  return energies.length > 0 && Number.isFinite(error) ? Number(error.toPrecision(DIGITS)) : null;
}

/** Gives what the float kernel gives, so the trajectory stays the float model's and no product is computed twice. */
function measuring(float: LayerKernel, integer: LayerKernel, seen: Map<number, Energy[]>): LayerKernel {
  return {
    forward(x, { before, after = {} }) {
      const y = float.forward(x, { before });
      scope(() => {
        const [missed, exact] = [binary('sub', integer.forward(x, { before }), y), y].map(energyPerSample);
        for (const [sample, timestep] of timestepsFor(y.length(0)).entries()) {
          seen.set(timestep, [...(seen.get(timestep) ?? []), { missed: missed[sample], exact: exact[sample] }]);
        }
      });
      return applyEpilogue(y, after);
    },
  };
}

/** Measures every call that `run` makes of the float network to which `layers` belong. */
export async function measureLayerErrors(
  layers: readonly Layer[],
  quantized: ReadonlyMap<string, QuantizedLayer>,
  run: () => Promise<void>,
  kernels = integerKernels(layers, quantized),
): Promise<LayerErrors> {
  const watched = layers.map((layer) => ({ layer, float: layer.kernel, seen: new Map<number, Energy[]>() }));
  try {
    for (const { layer, float, seen } of watched) {
      const integer = kernels.get(layer);
      if (integer) layer.kernel = measuring(float, integer, seen);
    }
    await run();
  } finally {
    for (const { layer, float } of watched) layer.kernel = float;
  }
  const timesteps = [...new Set(watched.flatMap(({ seen }) => [...seen.keys()]))].sort((a, b) => b - a);
  return {
    timesteps,
    layers: watched.map(({ layer: { name }, seen }) => ({
      name,
      overall: relativeError([...seen.values()].flat()),
      byTimestep: timesteps.map((timestep) => relativeError(seen.get(timestep) ?? [])),
    })),
  };
}
