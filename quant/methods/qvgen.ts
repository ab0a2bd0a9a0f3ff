// QVGen ("Pushing the Limit of Quantized Video Generative Models", 2025): while the weights train, a float low-rank branch
// makes up for their rounding. Its weakest directions fade out, phase by phase, until nothing is left of it.
import { z } from 'zod';
import { binary, copyInto } from '../../tensor/elementwise.js';
import { toArray } from '../../tensor/layout.js';
import { truncatedSvd } from '../../tensor/linalg/svd.js';
import { scope } from '../../tensor/memory.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { distilled, gridsForm } from '../training/distillation.js';
import type { NetworkMethod } from '../training/method.js';
import { type Parameter, parameter } from '../training/optimizer.js';
import { Student } from '../training/student.js';
import { AffineLayer, affineForm, needsAffine } from '../training/trainable/affine.js';
import type { TrainableWeights } from '../training/trainable/form.js';
import { qatOptions, usualRate } from './qat.js';

/** A rounding error's singular values fall slowly, which subspace iteration needs longer for. */
const SVD_ITERATIONS = 8;

const options = qatOptions.omit({ keep: true }).extend({
  /** Of the branches at the start. */
  rank: z.int().min(1).max(4096).default(32),
  /** λ: the share of the directions that fade out in each phase. */
  shrink: z.number().min(0.01).max(1).default(0.5),
});

/** The rank in each phase, and last 0. */
export function phaseRanks(rank: number, shrink: number): number[] {
  return rank === 0 ? [0] : [rank, ...phaseRanks(Math.floor((1 - shrink) * rank), shrink)];
}

/** The phase that an iteration ends in, and how much it leaves of the directions that are fading. */
export function fadeAt(progress: number, phases: number): { phase: number; share: number } {
  const phase = Math.max(0, Math.ceil(progress * phases - 1e-9) - 1);
  return { phase, share: (1 + Math.cos(Math.PI * (progress * phases - phase))) / 2 };
}

/** Rounded weights plus left · diag(γ) · right. The branch reads the rounded input, so it is simply a part of the weight. */
export class FadingBranch implements TrainableWeights {
  readonly parameters: readonly Parameter[];
  readonly factors: readonly [left: Parameter, right: Parameter];
  private readonly gamma: Tensor;

  constructor(
    private readonly base: TrainableWeights,
    { weights, meanStep }: Pick<AffineLayer, 'weights' | 'meanStep'>,
    wanted: number,
    rate: number,
  ) {
    const [rows, depth] = weights.shape;
    const rank = Math.min(wanted, rows, depth);
    // The factors' entries are about √step, so that this moves their product about as fast as the weights move.
    const factor = (shape: number[]): Parameter =>
      parameter(new Float32Array(shape[0] * shape[1]), shape, rate * Math.sqrt(meanStep / rank));
    this.factors = [factor([rows, rank]), factor([rank, depth])];
    this.parameters = [...base.parameters, ...this.factors];
    this.gamma = Tensor.of(new Float32Array(rank).fill(1));
    scope(() => this.become(binary('sub', weights, base.weight()), rank));
  }

  readonly weight = (): Tensor => binary('add', this.base.weight(), this.product());
  readonly finish: TrainableWeights['finish'] = () => this.base.finish();

  /** The first `kept` directions count in full, and the rest by `share`. */
  fade(kept: number, share: number): void {
    this.gamma.data.fill(share).fill(1, 0, kept);
  }

  /** Drops all but the first `rank` directions, and sorts those by their strength. */
  truncate(rank: number): void {
    this.fade(rank, 0);
    scope(() => this.become(this.product(), Math.min(rank, this.gamma.size)));
  }

  private product(): Tensor {
    return matmul(binary('mul', this.factors[0].values, this.gamma), this.factors[1].values);
  }

  /** Where both factors are zero, they have no gradient and stay so. */
  private become(matrix: Tensor, rank: number): void {
    const { left, right } = truncatedSvd(matrix, rank, SVD_ITERATIONS);
    const roots = Float32Array.from({ length: rank }, (_, at) => {
      const square = toArray(right.narrow(0, at, 1)).reduce((sum, value) => sum + value * value, 0);
      return Math.max(1e-15, square ** 0.25);
    });
    const [ownLeft, ownRight] = this.factors.map(({ values }) => values);
    for (const { data } of [ownLeft, ownRight]) data.fill(0);
    copyInto(ownLeft.narrow(1, 0, rank), binary('mul', left, Tensor.of(roots)));
    copyInto(ownRight.narrow(0, 0, rank), binary('div', right, Tensor.of(roots, [rank, 1])));
  }
}

export const qvgen: NetworkMethod<z.output<typeof options>> = {
  kind: 'network',
  needs: 'affine',
  options,
  whyUnsupported: (subject) => needsAffine(subject, {}),
  learn(training, settings) {
    const { scaleRate, floatRate } = settings;
    const ranks = phaseRanks(settings.rank, settings.shrink);
    const branches: FadingBranch[] = [];
    const student = new Student(training, (definition, parts) => {
      const [layer, { rate = usualRate(parts.precision.weightBits) }] = [new AffineLayer(definition, parts), settings];
      branches.push(new FadingBranch(affineForm(layer, { rate, scaleRate }), layer, ranks[0], rate));
      return { weights: branches.at(-1), inputs: gridsForm(definition, parts, scaleRate), floatRate };
    });
    const current = Tensor.of([0]);
    return distilled(training, student, settings, {
      state: [current],
      prepare(progress, optimizer) {
        const { phase, share } = fadeAt(progress, ranks.length - 1);
        for (const branch of branches) {
          if (phase !== current.data[0]) {
            branch.truncate(ranks[phase]);
            optimizer.restart(branch.factors);
          }
          branch.fade(ranks[phase + 1], share);
        }
        current.data[0] = phase;
      },
    });
  },
};
