// Carries a random probe of the final sample back through a whole trajectory. An error e in any tensor on the way moves
// that sample by a distance whose square is, on average over probes, that of e's dot product with the tensor's gradient
// (Hutchinson, 1989). So one pass prices the errors of every layer, along with what later steps make of them.
import { type Layer, type LayerKernel, withKernels } from '../../models/layer.js';
import type { DenoiserInput } from '../../models/network.js';
import { attention } from '../../tensor/attention.js';
import { binary, copy } from '../../tensor/elementwise.js';
import { custom } from '../../tensor/gradients/custom.js';
import { once } from '../../tensor/gradients/flow.js';
import { inputGradient } from '../../tensor/gradients/product.js';
import { type GradientOptions, gradientsOf } from '../../tensor/gradients/tape.js';
import { concat, dense, lasting, reshape } from '../../tensor/layout.js';
import { limitIdleMemory, scope } from '../../tensor/memory.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { Generator } from '../../tensor/random.js';
import { reduce, total } from '../../tensor/reduction.js';
import { applyEpilogue } from '../../tensor/spatial/convolve.js';
import { type Shape, sizeOf, Tensor } from '../../tensor/tensor.js';
import type { QuantizationContext } from '../context.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import { samplerStep } from './sampler-step.js';

const BLOCKS = { blockBytes: 2 ** 27, mostBlockBytes: 2 ** 30 };
const MOST_IDLE_BYTES = 2 ** 29;

/** One call of a layer, on the way back. The gradients are those of its product alone. */
export interface LayerCall {
  /** After the prologue. */
  readonly input: Tensor;
  readonly inputGradient: Tensor;
  readonly outputGradient: Tensor;
  readonly weight: Tensor;
}

export interface ProbeVisitor {
  readonly layers: ReadonlyMap<Layer, (call: LayerCall) => void>;
  /** Is given what 8 bits would change in the result of attention over so many keys, and that result's gradient. */
  attention?(keys: number, error: () => Tensor, gradient: Tensor): void;
  /** Awaited after each call of the network. */
  advance(): Promise<void>;
}

/** How the rows of a call belong to trajectories: row r to trajectory r % count, since guidance repeats them. */
export interface Batch {
  readonly rows: number;
  readonly count: number;
}

/** The rows of `x`'s call that it can be cut into. A tensor that all rows share counts as the first's. */
export function rowsIn(x: Tensor, { rows }: Batch): number {
  return x.length(0) % rows === 0 ? rows : 1;
}

/**
 * Adds to `sums`, which is [trajectories, channels], each channel's share of an error's dot product with its gradient.
 * Squaring the shares apart takes channels to err independently, and leaves far less noise than squaring their sum.
 */
export function addEffects(sums: Float32Array, error: Tensor, gradient: Tensor, batch: Batch): void {
  const [rows, channels] = [rowsIn(error, batch), error.length(-1)];
  const { data } = dense(reduce('sum', reshape(binary('mul', error, gradient), [rows, -1, channels]), [1]));
  for (let at = 0; at < rows * channels; at++) sums[at % sums.length] += data[at];
}

export function randomSigns(shape: Shape, seed: number): Tensor {
  return Tensor.of(
    new Generator(seed).uniform(sizeOf(shape)).map((value) => (value < 0.5 ? -1 : 1)),
    shape,
  );
}

/** The tape keeps no weights: the way back reads them again. `anchor` puts the layer on it whatever its input is. */
function probedKernel({ definition, kernel }: Layer, anchor: Tensor, visit?: (call: LayerCall) => void): LayerKernel {
  return {
    differentiable: true,
    forward(x, { before, after = {} }) {
      const product = custom({
        inputs: [applyPrologue(x, before), anchor],
        compute([input]) {
          limitIdleMemory(MOST_IDLE_BYTES);
          return scope(() => kernel.forward(input, {}));
        },
        backward([input], { gradient, give }) {
          limitIdleMemory(MOST_IDLE_BYTES);
          const weight = once(() => weightMatrix(definition, definition.readWeight()));
          const back = once(() =>
            scope(() => inputGradient({ x: input, weight: weight(), window: definition.window }, gradient)),
          );
          visit?.({ input, inputGradient: back(), outputGradient: gradient, weight: weight() });
          give(input, back);
        },
      });
      return applyEpilogue(product, after);
    },
  };
}

function attentionVisit(visitor: ProbeVisitor): GradientOptions['visit'] {
  return (operation, { result, gradient }) => {
    if (operation.op !== 'attention') return;
    const { q, k, v, settings } = operation;
    const error = (): Tensor => binary('sub', attention(q, k, v, { ...settings, bits: 8 }), result);
    visitor.attention?.(k.size / k.length(0) / k.length(-1), error, gradient);
  };
}

export function batchOf({ settings: { sampling } }: QuantizationContext, { sample }: DenoiserInput): Batch {
  const rows = sample.length(0);
  return { rows, count: sampling && sampling.cfgScale !== 1 ? rows / 2 : rows };
}

/** `calls` are the steps of one batch of trajectories, or without a sampler, inputs that each stand alone. */
export async function probe(
  context: QuantizationContext,
  calls: readonly DenoiserInput[],
  visitor: ProbeVisitor,
): Promise<void> {
  const [{ network, settings, recipe }, anchor] = [context, Tensor.of([0])];
  const kernels = new Map(
    network.layers.map((layer) => [layer, probedKernel(layer, anchor, visitor.layers.get(layer))]),
  );
  let carried: Tensor | undefined;
  for (const [index, call] of [...calls.entries()].reverse()) {
    const { rows, count } = batchOf(context, call);
    carried = scope(() => {
      const x = copy(call.sample.narrow(0, 0, count));
      const effect = (): Tensor => {
        const { timesteps, conditioning } = call;
        const output = network.forward({ sample: rows === count ? x : concat([x, x], 0), timesteps, conditioning });
        const result = settings.sampling ? samplerStep(settings.sampling, [call, calls[index + 1]], x, output) : output;
        return total(binary('mul', result, carried ?? randomSigns(result.shape, recipe.calibration.seed + index)));
      };
      const options = { ...BLOCKS, visit: attentionVisit(visitor) };
      const [gradient] = withKernels(kernels, () => gradientsOf([x, anchor], effect, options)).gradients;
      return settings.sampling && gradient && lasting(gradient);
    });
    await visitor.advance();
  }
}
