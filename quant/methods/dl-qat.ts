// DL-QAT (Ke, Li, Li, Tian and Barsoum, 2024): each group's scale and offset are learned first, and then frozen. After that
// a low-rank update inside the quantizer is learned, with a magnitude for each group.
import { z } from 'zod';
import { binary } from '../../tensor/elementwise.js';
import { withoutGradient } from '../../tensor/gradients/tape.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Tensor } from '../../tensor/tensor.js';
import { distillationOptions, distilled, gridsForm } from '../training/distillation.js';
import type { NetworkMethod } from '../training/method.js';
import { type Parameter, parameter } from '../training/optimizer.js';
import { Student } from '../training/student.js';
import { AffineLayer, needsAffine } from '../training/trainable/affine.js';
import type { TrainableWeights } from '../training/trainable/form.js';
import { lowRankUpdate } from '../training/trainable/weights.js';
import { affineWeights } from '../weights/affine.js';

const options = distillationOptions.extend({
  /** At most half of a layer's narrower side. */
  rank: z.int().min(1).max(4096).default(16),
  /** Of the update, in steps of the weights' grid. */
  rate: z.number().positive().default(0.01),
  /** Of scales and magnitudes, relative to their size, and of offsets, in steps. */
  scaleRate: z.number().min(0).default(0.002),
  /** The share of the time in which only the grids are learned. */
  gridShare: z.number().min(0).max(1).default(0.2),
});

type Options = z.output<typeof options>;

export function decomposedForm(
  layer: AffineLayer,
  { rank, rate, scaleRate }: Pick<Options, 'rank' | 'rate' | 'scaleRate'>,
  learnsGrids: () => boolean,
): TrainableWeights {
  const { tiling, tiles, meanStep } = layer;
  const scales = layer.learnedScales(scaleRate);
  const offsets = parameter(tiles.offsets, tiling.shape, scaleRate * meanStep);
  const magnitudes = parameter(new Float32Array(tiles.scales.length).fill(1), tiling.shape, scaleRate / 4, {
    bounds: [0.01, 100],
  });
  const update = lowRankUpdate(layer.weights, rank, rate, meanStep);
  const learnedIf = (learned: boolean, compute: () => Tensor): Tensor =>
    learned ? compute() : withoutGradient(compute);
  const ofGrids = ({ values }: Parameter): Tensor => learnedIf(learnsGrids(), () => values);
  const rounded = (): Tensor =>
    layer.roundWithOffsets(learnedIf(!learnsGrids(), update.latent), ofGrids(scales), ofGrids(offsets));
  const magnified = ({ values }: Parameter): Float32Array => toArray(binary('mul', values, magnitudes.values));
  return {
    parameters: [scales, offsets, magnitudes, ...update.parameters],
    weight: () => binary('mul', rounded(), layer.spread(learnedIf(!learnsGrids(), () => magnitudes.values))),
    finish: () =>
      scope(() => {
        const codes = tiling.round(toArray(rounded()), { scales: scales.values.data, offsets: offsets.values.data });
        return affineWeights(tiling, { codes, scales: magnified(scales), offsets: magnified(offsets) });
      }),
  };
}

export const dlQat: NetworkMethod<Options> = {
  kind: 'network',
  needs: 'affine',
  options,
  whyUnsupported: (subject) => needsAffine(subject, { zeroPoints: false }),
  learn(training, settings) {
    let learnsGrids = true;
    const student = new Student(training, (definition, parts) => ({
      weights: decomposedForm(new AffineLayer(definition, parts), settings, () => learnsGrids),
      inputs: gridsForm(definition, parts, settings.scaleRate),
    }));
    return distilled(training, student, settings, {
      prepare(progress) {
        learnsGrids = progress <= settings.gridShare;
      },
    });
  },
};
