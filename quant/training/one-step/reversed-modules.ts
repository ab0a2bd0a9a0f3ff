// QArtSR's reversed per-module quantization. Modules are switched to their quantized form from the output back, so that
// the newest has an exact input and no float module follows that could mask its damage.
import { intercepting, type Layer, type LayerKernel, withKernels } from '../../../models/layer.js';
import type { DenoiserInput, Network } from '../../../models/network.js';
import { copy } from '../../../tensor/elementwise.js';
import { outsideScopes, scope } from '../../../tensor/memory.js';
import type { Tensor } from '../../../tensor/tensor.js';
import { blockOutputs } from '../blocks.js';
import { meanSquaredError } from '../losses.js';

export interface ModuleStage {
  /** The place, in the order of execution, of the module that this stage adds. */
  readonly module: number;
  /** The layers of that module and of all after it. */
  readonly layers: readonly Layer[];
}

/** As for `blockOutputs`, a module ends at each layer that adds to a residual, and the last at the network's output. */
function modulesOf(network: Network, input: DenoiserInput): Layer[][] {
  const modules: Layer[][] = [[]];
  intercepting(
    network.layers,
    (layer, kernel, x, fusion) => {
      modules[modules.length - 1].push(layer);
      if (fusion.after?.residual) modules.push([]);
      return kernel.forward(x, fusion);
    },
    () => scope(() => void network.forward(input)),
  );
  return modules;
}

/** In the order of training. A module that holds none of the `chosen` layers gets no stage of its own. */
export function reversedStages(network: Network, input: DenoiserInput, chosen: readonly Layer[]): ModuleStage[] {
  const modules = modulesOf(network, input);
  return [...modules.keys()]
    .filter((module) => modules[module].some((layer) => chosen.includes(layer)))
    .map((module) => ({ module, layers: modules.slice(module).flat() }))
    .reverse();
}

/** Runs the network with the student's kernels in the stage's layers, and compares its module with the float one. */
export function runStage(
  network: Network,
  student: ReadonlyMap<Layer, LayerKernel>,
  { module, layers }: ModuleStage,
  input: DenoiserInput,
): { output: Tensor; moduleError: Tensor } {
  const exact = blockOutputs(network, input)[module];
  let [ended, error]: [number, Tensor?] = [0];
  const comparing = (): Tensor =>
    intercepting(
      network.layers,
      (_, kernel, x, fusion) => {
        const y = kernel.forward(x, fusion);
        if (!fusion.after?.residual || ended++ !== module) return y;
        const own = meanSquaredError(y, exact);
        // The network's own scopes end before the error is used.
        error = outsideScopes(() => copy(own));
        return y;
      },
      () => network.forward(input),
    );
  const output = withKernels(new Map(layers.map((layer) => [layer, student.get(layer) as LayerKernel])), comparing);
  return { output, moduleError: error ?? meanSquaredError(output, exact) };
}
