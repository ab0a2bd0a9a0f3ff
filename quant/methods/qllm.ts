// QLLM's error correction (Liu, Gong, Wei, Dong, Cai and Zhuang, 2024). Low-rank terms beside the rounded weights learn to
// match the float model at the end of a window of blocks. They are then added to the float weights, which are rounded
// again, and the next window learns on what that gives.
import { z } from 'zod';
import { intercepting, type Layer, type LayerDefinition, type LayerKernel, withKernels } from '../../models/layer.js';
import type { DenoiserInput, Network } from '../../models/network.js';
import { copy } from '../../tensor/elementwise.js';
import { withoutGradient } from '../../tensor/gradients/tape.js';
import { toArray } from '../../tensor/layout.js';
import { outsideScopes, scope } from '../../tensor/memory.js';
import { dequantize } from '../../tensor/quantized/integer-matrix.js';
import type { Tensor } from '../../tensor/tensor.js';
import { integerKernels } from '../layer/integer-kernel.js';
import { initialState } from '../layer/layer-state.js';
import { type LayerParts, multiplying } from '../layer/quantized-layer.js';
import { weightMatrix } from '../layer/simulated-kernel.js';
import type { RoundingPass } from '../method.js';
import { atBlockEnds } from '../training/blocks.js';
import { type Example, teacherExamples } from '../training/examples.js';
import { train } from '../training/loop.js';
import { meanSquaredError } from '../training/losses.js';
import type { NetworkInfo, NetworkMethod } from '../training/method.js';
import { meanOver, needsLayers, Student } from '../training/student.js';
import type { TrainableWeights } from '../training/trainable/form.js';
import { beforeRounding, needsUntrained, typicalStep } from '../training/trainable/formats.js';
import { lowRankUpdate } from '../training/trainable/weights.js';
import type { LayerWeights } from '../weights/format.js';

const options = z.strictObject({
  rank: z.int().min(1).max(4096).default(4),
  /** In steps of the weights' grid. */
  rate: z.number().positive().default(0.01),
  /** In sums into the residual stream, of which a transformer's block has two. */
  window: z.int().min(1).default(8),
});

type Options = z.output<typeof options>;

const REACHED = Symbol('the end of the window');

/** The residual stream after so many sums. A network that has fewer gives its output. */
function outputAfter(network: Network, input: DenoiserInput, sums: number): Tensor {
  let left = sums;
  let reached: Tensor | undefined;
  try {
    return atBlockEnds(network, input, (output) => {
      if (--left > 0) return output;
      reached = outsideScopes(() => copy(output));
      throw REACHED;
    });
  } catch (error) {
    if (error !== REACHED) throw error;
    return reached as Tensor;
  }
}

/** The last window runs on to the network's output. One without a chosen layer is left out. */
function windowsOf(
  network: Network,
  chosen: readonly Layer[],
  input: DenoiserInput,
  size: number,
): { layers: Layer[]; end: number }[] {
  const sumsBefore = new Map<Layer, number>();
  let sums = 0;
  intercepting(
    network.layers,
    (layer, kernel, x, fusion) => {
      if (!sumsBefore.has(layer)) sumsBefore.set(layer, sums);
      if (fusion.after?.residual) sums++;
      return kernel.forward(x, fusion);
    },
    () => scope(() => void network.forward(input)),
  );
  const last = Math.max(0, Math.ceil(sums / size) - 1);
  return Array.from({ length: last + 1 }, (_, index) => ({
    layers: chosen.filter((layer) => Math.min(last, Math.floor((sumsBefore.get(layer) ?? 0) / size)) === index),
    end: index === last ? Infinity : (index + 1) * size,
  })).filter(({ layers }) => layers.length > 0);
}

export function correctionForm(
  definition: LayerDefinition,
  parts: LayerParts,
  rounding: RoundingPass,
  { rank, rate }: Pick<Options, 'rank' | 'rate'>,
): TrainableWeights {
  const { grid, weights } = beforeRounding(definition, parts);
  const rounded = weightMatrix(definition, dequantize(parts.integers));
  const { parameters, latent } = lowRankUpdate(rounded, rank, rate, typicalStep(weights, grid.bits));
  return {
    parameters,
    weight: latent,
    finish() {
      const sum = scope(() => toArray(latent())).map((tuned, at) => weights.data[at] + (tuned - rounded.data[at]));
      const folded = { ...multiplying(definition, parts.precision), readWeight: () => sum };
      const pass = rounding.method.begin({ definition: folded, samples: 0, rows: 0 }, rounding.options);
      return pass.apply(initialState(folded, parts.precision)).integers as LayerWeights;
    },
  };
}

function needsPlainRounding({ chosen, roundingOf }: NetworkInfo): string | undefined {
  const rounding = chosen
    .map(({ definition }) => roundingOf(definition))
    .find((pass) => pass?.method.calibrates || pass?.name === 'slices');
  return rounding && `rounds the weights again without data, which ${rounding.name} cannot; use affine or rtn`;
}

export const qllm: NetworkMethod<Options> = {
  kind: 'network',
  needs: 'affine',
  options,
  whyUnsupported: (subject) => needsLayers(subject) ?? needsPlainRounding(subject) ?? needsUntrained(subject),
  async learn(training, settings) {
    const [{ network }, { batchAt, validation }] = [training, await teacherExamples(training)];
    const windows = windowsOf(network, training.chosen, validation[0].input, settings.window);
    let { quantization } = training;
    for (const [index, { layers, end }] of windows.entries()) {
      const student = new Student({ ...training, quantization, chosen: layers }, (definition, parts) => ({
        weights: correctionForm(definition, parts, training.roundingOf(definition) as RoundingPass, settings),
      }));
      const errorWith =
        (kernels: ReadonlyMap<Layer, LayerKernel>) =>
        ({ input, target }: Example): Tensor =>
          meanSquaredError(
            withKernels(kernels, () => outputAfter(network, input, end)),
            end === Infinity ? target : withoutGradient(() => outputAfter(network, input, end)),
          );
      const spec = {
        parameters: student.parameters,
        iterations: 1000,
        batchAt,
        loss: errorWith(student.kernels),
        validations: 2,
        validate: () => meanOver(training, validation, errorWith(integerKernels(network.layers, student.layers()))),
      };
      quantization = student.finish(await train(training, spec, { index, of: windows.length }));
    }
    return quantization;
  },
};
