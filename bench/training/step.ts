// One step of training every layer's weight: forward, backward and Adam. peers/training.py does the same in PyTorch.
import { type LayerKernel, withKernels } from '../../models/layer.js';
import { loadNetwork } from '../../models/load.js';
import { fixedSimulation, simulatedKernel, weightMatrix } from '../../quant/layer/simulated-kernel.js';
import { Adam } from '../../tensor/adam.js';
import { binary } from '../../tensor/elementwise.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { scope } from '../../tensor/memory.js';
import { type Grids, roundValues } from '../../tensor/quantized/rounding.js';
import { Generator } from '../../tensor/random.js';
import { total } from '../../tensor/reduction.js';
import { sizeOf, Tensor } from '../../tensor/tensor.js';

const BITS = 4;
const GROUP = 32;
const RATE = 1e-6;

function symmetricGrids({ data, size }: Tensor): Required<Omit<Grids, 'groupSize'>> {
  const zero = 2 ** (BITS - 1);
  const stepOf = (_: unknown, group: number): number =>
    Math.max(...data.subarray(group * GROUP, (group + 1) * GROUP).map(Math.abs)) / (zero - 1);
  const steps = Float32Array.from({ length: size / GROUP }, stepOf);
  return { bits: BITS, width: GROUP, steps: Tensor.of(steps), zeros: Tensor.of(steps.map(() => zero)) };
}

/** With `quantized`, weights are rounded in groups, whose steps are learned too, and inputs a token at a time. */
export function trainingStep(folder: string, quantized: boolean, batch: number): () => number {
  const { network } = loadNetwork(folder);
  const parameters: Tensor[] = [];
  const kernels = new Map(
    network.layers.map((layer): [typeof layer, LayerKernel] => {
      const { definition } = layer;
      const weight = weightMatrix(definition, definition.readWeight().slice());
      const grids = quantized ? symmetricGrids(weight) : undefined;
      parameters.push(weight, ...(grids ? [grids.steps] : []));
      const kernel = simulatedKernel(definition, {
        ...fixedSimulation(definition),
        weight: () => (grids ? roundValues(weight, grids) : weight),
        roundInput: (x) => (grids ? roundValues(x, { bits: BITS, width: definition.inputs }) : x),
      });
      return [layer, kernel];
    }),
  );
  const optimizers = parameters.map((parameter) => new Adam(parameter));
  const shape = [batch, network.input.channels, network.input.height, network.input.width];
  const [sample, target] = [0, 1].map((seed) => Tensor.of(new Generator(seed).normal(sizeOf(shape)), shape));
  const each = (value: (index: number) => number): Tensor =>
    Tensor.of(Array.from({ length: batch }, (_, index) => value(index)));
  const conditioning = network.classes ? { labels: each((index) => index % network.classes) } : undefined;
  const input = { sample, timesteps: each((index) => 15 * index), conditioning };
  const computeLoss = (): Tensor => {
    const error = binary('sub', network.forward(input), target);
    return binary('div', total(binary('mul', error, error)), error.size);
  };
  return () =>
    scope(() => {
      const { loss, gradients } = withKernels(kernels, () => gradientsOf(parameters, computeLoss));
      for (const [index, gradient] of gradients.entries()) optimizers[index].update(gradient as Tensor, { rate: RATE });
      return loss;
    });
}
