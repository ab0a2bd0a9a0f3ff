// QA-BLoRA (Shen, Lai, Wang and others, 2025): Q-BLoRA's adapter with one number for each tile of the weights. It folds
// into the tiles' offsets, so that the codes and scales stay as they are and no branch is left.
import { z } from 'zod';
import { binary } from '../../tensor/elementwise.js';
import { Tensor } from '../../tensor/tensor.js';
import { distillationOptions, distilled, gridsForm } from '../training/distillation.js';
import type { NetworkMethod } from '../training/method.js';
import { parameter } from '../training/optimizer.js';
import { Student } from '../training/student.js';
import { AffineLayer, needsAffine } from '../training/trainable/affine.js';
import type { TrainableWeights } from '../training/trainable/form.js';
import { affineWeights } from '../weights/affine.js';

const GRID_RATE = 0.002;

const options = distillationOptions.extend({
  /** Of the offsets, in steps of the weights' grid. */
  rate: z.number().positive().default(0.003),
});

/** The adapter H reads the mean of a tile's inputs, so it adds H / width to each of its weights. */
export function tileAdapterForm(layer: AffineLayer, rate: number): TrainableWeights {
  const { tiling, tiles, weights, meanStep } = layer;
  const base = Tensor.of(tiling.values(tiles), weights.shape);
  const adapter = parameter(new Float32Array(tiles.scales.length), tiling.shape, rate * meanStep * tiling.width);
  return {
    parameters: [adapter],
    weight: () => binary('add', base, layer.spread(binary('div', adapter.values, tiling.width))),
    finish: () =>
      affineWeights(tiling, {
        ...tiles,
        offsets: tiles.offsets.map((offset, tile) => offset + adapter.values.data[tile] / tiling.width),
      }),
  };
}

export const qaBlora: NetworkMethod<z.output<typeof options>> = {
  kind: 'network',
  needs: 'affine',
  options,
  whyUnsupported: (subject) => needsAffine(subject, { zeroPoints: false }),
  learn(training, settings) {
    const student = new Student(training, (definition, parts) => ({
      weights: tileAdapterForm(new AffineLayer(definition, parts), settings.rate),
      inputs: gridsForm(definition, parts, GRID_RATE),
    }));
    return distilled(training, student, settings);
  },
};
