// SAQ (Liu, Cai and Zhuang, 2021): quantization-aware training that seeks flat minima. It nudges the rounded weights
// uphill, and descends on the nudged loss and the plain one together.
import { z } from 'zod';
import { binary, binaryInto, copyInto } from '../../tensor/elementwise.js';
import { gradientsOf } from '../../tensor/gradients/tape.js';
import { scope } from '../../tensor/memory.js';
import { total } from '../../tensor/reduction.js';
import { Tensor } from '../../tensor/tensor.js';
import { sumOf } from '../../tensor/values.js';
import { distilled } from '../training/distillation.js';
import type { Gradients } from '../training/loop.js';
import type { NetworkMethod } from '../training/method.js';
import type { TrainableWeights } from '../training/trainable/form.js';
import { needsForms, qatOptions, qatStudent } from './qat.js';

const options = qatOptions.extend({
  /** ρ: the length of the nudge, over all layers. */
  radius: z.number().min(0).default(0.01),
  /** τ: the nudged loss is computed once in so many iterations. */
  period: z.int().min(1).default(4),
  /** β: in between, how much of its last sideways pull is used again. */
  reuse: z.number().min(0).default(0.7),
});

type Options = z.output<typeof options>;
/** One vector, in pieces. A missing piece is zero. */
type Pieces = readonly (Tensor | undefined)[];

function dot(a: Pieces, b: Pieces): number {
  return sumOf([...a.keys()], (at) => scope(() => (a[at] && b[at] ? total(binary('mul', a[at], b[at])).data[0] : 0)));
}

function ratio(over: number, under: number): number {
  return under > 0 ? over / under : 0;
}

function zerosLike({ size, shape }: Tensor): Tensor {
  return Tensor.of(new Float32Array(size), shape);
}

export class SharpnessAware {
  /** What is added to each layer's rounded weights. It is zero between iterations. */
  private readonly nudges: Tensor[] = [];

  constructor(private readonly settings: Pick<Options, 'radius' | 'period' | 'reuse'>) {}

  readonly nudged = (form: TrainableWeights): TrainableWeights => {
    const nudge = zerosLike(scope(form.weight));
    this.nudges.push(nudge);
    return { ...form, weight: () => binary('add', form.weight(), nudge) };
  };

  /** `sideways` keeps the part of the nudged gradient that lies across the plain one. */
  gradients(values: readonly Tensor[], sideways: readonly Tensor[], loss: () => Tensor, iteration: number): Gradients {
    const { period, reuse } = this.settings;
    const looks = iteration % period === 0;
    const first = gradientsOf(looks ? [...values, ...this.nudges] : values, loss);
    const plain = first.gradients.slice(0, values.length);
    const square = dot(plain, plain);
    const mixed = (ofPlain: number, other: Pieces, ofOther: number): Pieces =>
      plain.map(
        (own, at) =>
          own && scope(() => binary('add', binary('mul', own, ofPlain), binary('mul', other[at] ?? own, ofOther))),
      );
    if (!looks) {
      const pull = reuse * Math.sqrt(ratio(square, dot(sideways, sideways)));
      return { loss: first.loss, gradients: mixed(2, sideways, pull) };
    }
    const sharp = this.uphill(first.gradients.slice(values.length), () => gradientsOf(values, loss).gradients);
    for (const [at, across] of mixed(-ratio(dot(sharp, plain), square), sharp, 1).entries()) {
      if (across) copyInto(sideways[at], across);
    }
    return { loss: first.loss, gradients: mixed(1, sharp, 1) };
  }

  private uphill(slopes: Pieces, compute: () => Pieces): Pieces {
    const factor = Tensor.of([ratio(this.settings.radius, Math.sqrt(dot(slopes, slopes)))], []);
    for (const [at, slope] of slopes.entries()) if (slope) binaryInto(this.nudges[at], 'mul', slope, factor);
    try {
      return compute();
    } finally {
      for (const { data } of this.nudges) data.fill(0);
    }
  }
}

export const saq: NetworkMethod<Options> = {
  kind: 'network',
  options,
  whyUnsupported: needsForms,
  learn(training, settings) {
    const sharpness = new SharpnessAware(settings);
    const student = qatStudent(training, settings, sharpness.nudged);
    const sideways = student.parameters.map(({ values }) => zerosLike(values));
    return distilled(training, student, settings, {
      state: sideways,
      gradients: (values, loss, iteration) => sharpness.gradients(values, sideways, loss, iteration),
    });
  },
};
