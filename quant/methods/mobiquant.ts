// MoBiQuant (Wang, Kim, Han, Gudovskiy, Nakata, Okuno and others): learns the clipping of nested slices, and for each layer
// a router that picks each token's slices under a falling budget of bits. All blocks learn in one pass, each from the float
// model's input, and the paper's two updates are one, on the sum of their losses.

import { z } from 'zod';
import { intercepting, type Layer, type LayerKernel, withKernels } from '../../models/layer.js';
import { binary, copy, mapValues, unary } from '../../tensor/elementwise.js';
import { concat, reshape, toArray } from '../../tensor/layout.js';
import { outsideScopes, scope } from '../../tensor/memory.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { Tensor } from '../../tensor/tensor.js';
import { concatenated } from '../../tensor/values.js';
import { EvenPicker } from '../calibration/subsample.js';
import { quantilesOf, REFINEMENTS, scoresOf } from '../layer/extensions/slice-router.js';
import { gatedSum, gatesAbove } from '../layer/extensions/sliced-product.js';
import { integerKernels } from '../layer/integer-kernel.js';
import { type LayerParts, type QuantizedLayer, readLayer, storeLayer } from '../layer/quantized-layer.js';
import { fixedSimulation, type Simulation, simulatedKernel } from '../layer/simulated-kernel.js';
import { withRecords } from '../quantization.js';
import { blockOutputs, blockwiseError } from '../training/blocks.js';
import type { TrainingContext } from '../training/context.js';
import { withGradients } from '../training/custom-gradient.js';
import { type Example, teacherExamples } from '../training/examples.js';
import { train } from '../training/loop.js';
import { mean, relativeError } from '../training/losses.js';
import type { NetworkInfo, NetworkMethod } from '../training/method.js';
import type { Parameter } from '../training/optimizer.js';
import { meanOver, needsLayers, Student } from '../training/student.js';
import { clippingForm, scorerForm } from '../training/trainable/slices.js';
import { ALL_BITS, SLICE_BITS, SLICE_ENDS } from '../weights/slices.js';

const ITERATIONS = 500;
/** About so many of a layer's scores give its quantiles. */
const SCORES = 2 ** 16;

const options = z.strictObject({
  /** Of the clipping's logits. */
  clipRate: z.number().min(0).default(0.05),
  routerRate: z.number().positive().default(0.03),
  /** Of the budget, beside the logarithm of the blocks' error. */
  budgetWeight: z.number().min(0).default(40),
});

type Options = z.output<typeof options>;

/** At step 1 of `steps` the gates are plain sigmoids and the budget is all the bits. At the last they are hard, and it is `target`. */
export function scheduleAt(step: number, steps: number, target: number): { sharpness: number; budget: number } {
  const done = step >= steps ? 1 : Math.log(step) / Math.log(steps);
  return { sharpness: 1 / (1 - done), budget: ALL_BITS - (ALL_BITS - target) * done };
}

/** Negative while the tokens are under the budget, which opens their gates. Their width counts as a constant. */
export function budgetLoss(gates: Tensor, budget: number): Tensor {
  const open = gatesAbove(gates, 0.5).data.reduce((sum, gate) => sum + gate, 0) / gates.size;
  return binary('mul', mean(gates), REFINEMENTS * (SLICE_BITS * (1 + REFINEMENTS * open) - budget));
}

class RoutedLayer {
  readonly parameters: readonly Parameter[];
  private readonly parts: LayerParts;
  private readonly fixed: Simulation;
  private readonly clipping: ReturnType<typeof clippingForm>;
  private readonly router: ReturnType<typeof scorerForm>;

  constructor(
    readonly layer: Layer,
    stored: QuantizedLayer,
    { clipRate, routerRate }: Options,
  ) {
    const { definition } = layer;
    this.parts = readLayer(definition, stored);
    this.fixed = fixedSimulation(definition, this.parts);
    this.clipping = clippingForm(definition, this.parts, clipRate);
    this.router = scorerForm(definition, routerRate);
    this.parameters = [...this.clipping.parameters, ...this.router.parameters];
  }

  scores(input: Tensor): Tensor {
    return scoresOf(this.router.scorer, input, this.layer.definition.window);
  }

  firstSliceAlone(): LayerKernel {
    const weight = (): Tensor => this.clipping.slices([SLICE_BITS])[0];
    return simulatedKernel(this.layer.definition, { ...this.fixed, sliced: undefined, weight });
  }

  /** Each call adds its budget's loss to `losses`. */
  routed(step: number, steps: number, losses: Tensor[]): LayerKernel {
    const { sharpness, budget } = scheduleAt(step, steps, this.parts.precision.weightBits);
    const sliced: Simulation['sliced'] = (input, product, after) => {
      const scores = this.scores(input);
      const gates = sharpness < Infinity ? unary('sigmoid', binary('mul', scores, sharpness)) : gatesAbove(scores, 0);
      const loss = reshape(budgetLoss(gates, budget), [1]);
      losses.push(outsideScopes(() => copy(loss)));
      return gatedSum(this.clipping.slices(SLICE_ENDS), gates, product, after, true);
    };
    return simulatedKernel(this.layer.definition, { ...this.fixed, sliced });
  }

  finish(scores: Float32Array): QuantizedLayer {
    const router = { ...this.router.scorer, quantiles: quantilesOf(scores) };
    return storeLayer({ ...this.parts, integers: this.clipping.finish(), router });
  }
}

/** Each router's thresholds come from its scores on the float model's inputs, over all timesteps. */
async function finished(
  training: TrainingContext,
  trainableLayers: readonly RoutedLayer[],
  examples: readonly Example[],
): Promise<Map<string, QuantizedLayer>> {
  const watched = new Map(
    trainableLayers.map((trainableLayer) => [trainableLayer.layer, { trainableLayer, kept: [] as Float32Array[] }]),
  );
  for (const { input } of examples) {
    intercepting(
      [...watched.keys()],
      (layer, kernel, x, fusion) => {
        const { trainableLayer, kept } = watched.get(layer) as { trainableLayer: RoutedLayer; kept: Float32Array[] };
        const scores = scope(() => toArray(trainableLayer.scores(applyPrologue(x, fusion.before))));
        const tokens = new EvenPicker(SCORES / (scores.length * examples.length)).among(scores.length / REFINEMENTS);
        kept.push(...tokens.map((token) => scores.slice(token * REFINEMENTS, (token + 1) * REFINEMENTS)));
        return kernel.forward(x, fusion);
      },
      () => scope(() => void training.network.forward(input)),
    );
    await training.context.pause();
  }
  const layers = [...watched].map(
    ([{ name }, { trainableLayer, kept }]) => [name, trainableLayer.finish(concatenated(kept))] as const,
  );
  return new Map([...training.quantization.layers, ...layers]);
}

function needsSlices({ chosen, roundingOf }: NetworkInfo): string | undefined {
  const other = chosen.find(({ definition }) => roundingOf(definition)?.name !== 'slices');
  return (
    other && `needs weights in slices, which ${other.name} does not have; exclude that layer, or round it with slices`
  );
}

export const mobiquant: NetworkMethod<Options> = {
  kind: 'network',
  needs: 'slices',
  options,
  whyUnsupported: (subject) => needsLayers(subject) ?? needsSlices(subject),
  async learn(training, settings) {
    const [{ network, quantization }, { batchAt, validation }] = [training, await teacherExamples(training)];
    const trainableLayers = training.chosen.map(
      (layer) => new RoutedLayer(layer, quantization.layers.get(layer.name) as QuantizedLayer, settings),
    );
    const [{ kernels }, steps] = [
      new Student(training, () => undefined),
      training.context.recipe.training?.iterations ?? ITERATIONS,
    ];
    const record = await train(training, {
      parameters: trainableLayers.flatMap(({ parameters }) => parameters),
      iterations: ITERATIONS,
      batchAt,
      loss({ input }, progress) {
        const [floats, budgets] = [blockOutputs(network, input), [] as Tensor[]];
        const errorWith = (kernelOf: (trainableLayer: RoutedLayer) => LayerKernel): Tensor => {
          const own = new Map([
            ...kernels,
            ...trainableLayers.map((trainableLayer) => [trainableLayer.layer, kernelOf(trainableLayer)] as const),
          ]);
          return blockwiseError(network, own, input, { floats, targets: floats });
        };
        const alone = errorWith((trainableLayer) => trainableLayer.firstSliceAlone());
        const routed = errorWith((trainableLayer) =>
          trainableLayer.routed(Math.ceil(progress * steps), steps, budgets),
        );
        const logs = mapValues([alone, routed], (a, b) => Math.log(a + 1e-20) + Math.log(b + 1e-20));
        const loss = binary('add', logs, binary('mul', mean(concat(budgets, 0)), settings.budgetWeight));
        // The record shows the routed error, which has a meaning that the sum lacks.
        return withGradients(Tensor.of([routed.data[0]], []), [loss]);
      },
      validations: 2,
      async validate() {
        const own = integerKernels(network.layers, await finished(training, trainableLayers, validation));
        return meanOver(training, validation, ({ input, target }) =>
          relativeError(
            withKernels(own, () => network.forward(input)),
            target,
          ),
        );
      },
    });
    const layers = await finished(training, trainableLayers, validation);
    return withRecords({ ...quantization, layers }, record);
  },
};
