// ADP-DM (Wang, Wang, Xu, Tang, Zhou and Lu): each layer has a few static activation grids, and learns by gradient
// descent both the grids and which timestep uses which.
import { z } from 'zod';
import { timestepsFor } from '../../models/call.js';
import { binary, mapValues } from '../../tensor/elementwise.js';
import { lookup } from '../../tensor/embedding.js';
import { toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { reduce, softmax } from '../../tensor/reduction.js';
import { overPixels } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { leastBy } from '../../tensor/values.js';
import type { ActivationSite, GridTable } from '../activations/quantizer.js';
import { nearestEntry, staticQuantizer } from '../activations/static.js';
import { siteOf } from '../layer/layer-state.js';
import { withPaperForm } from '../paper-form.js';
import { gridsForm, trainedOnPictures } from '../training/distillation.js';
import { validationExamples } from '../training/examples.js';
import { train } from '../training/loop.js';
import { mean, meanSquaredError } from '../training/losses.js';
import type { NetworkMethod } from '../training/method.js';
import { parameter } from '../training/optimizer.js';
import { needsLayers, Student } from '../training/student.js';
import { LearnedGrids, type TrainableActivations } from '../training/trainable/activations.js';
import { ACTIVE_ITERATIONS, ActiveLatents } from '../training/trainable/active-latents.js';

const NEEDS_GRIDS = 'learns static grids, so timestep-groups must come before it';
const HARD_ITERATIONS = 60;
const LAST_PACE = 1e-5 / 5e-3;

const options = z.strictObject({
  /** `soft` is the paper's search, in which a layer mixes all its grids. With `hard`, each timestep keeps its own. */
  assignment: z.enum(['hard', 'soft']).default('hard'),
  /** λ, the weight of the assignments' entropy beside a sample's summed squared error. */
  entropyWeight: z.number().min(0).default(0.8),
  /** η: the larger, the less a timestep is favoured for having few latents. */
  eta: z.number().positive().default(1.5),
  /** Of the grids, relative to their size. */
  rate: z.number().positive().default(0.01),
  /** Far above the paper's, at which no assignment hardens in this few iterations. */
  logitRate: z.number().min(0).default(0.5),
  /** Without it, the latents take each timestep in turn. */
  active: z.boolean().default(true),
  renoise: z.boolean().default(false),
});

/** [rows, 1], for logits of [rows, grids]. */
export function entropyOf(logits: Tensor): Tensor {
  return reduce(
    'sum',
    mapValues([softmax(logits)], (share) => (share > 0 ? -share * Math.log(share) : 0)),
    [1],
  );
}

export interface MixtureForm extends TrainableActivations {
  /** [timesteps, grids], for these timesteps. */
  logitsAt(timesteps: ArrayLike<number>): Tensor;
}

/** Rounds on every grid and mixes the results by the timestep's logits, which start at 1 for its own group. */
export function mixtureForm(site: ActivationSite, table: GridTable, rate: number, logitRate: number): MixtureForm {
  const { timesteps, groups } = table;
  const indices = [...table.grids.keys()];
  const grids = new LearnedGrids(table.grids, site.bits, rate);
  const first = groups.flatMap((group) => indices.map((index) => (index === group ? 1 : 0)));
  const logits = parameter(first, [timesteps.length, indices.length], logitRate, { byRow: true });
  const logitsAt = (given: ArrayLike<number>): Tensor =>
    lookup(logits.values, Tensor.of(Array.from(given, (timestep) => nearestEntry(timesteps, timestep))));
  return {
    parameters: [...grids.parameters, logits],
    logitsAt,
    roundInput(x) {
      const shares = softmax(logitsAt(timestepsFor(x.length(0))));
      const term = (index: number): Tensor =>
        binary('mul', grids.round(x, Array(x.length(0)).fill(index)), overPixels(shares.narrow(1, index, 1), x));
      return indices.map(term).reduce((sum, next) => binary('add', sum, next));
    },
    finish() {
      const hardened = timesteps.map((_, row) =>
        leastBy(indices, (index) => -logits.values.data[row * indices.length + index]),
      );
      const [used, learned] = [[...new Set(hardened)], grids.current()];
      return staticQuantizer(site, {
        ...table,
        groups: hardened.map((index) => used.indexOf(index)),
        grids: used.map((index) => learned[index]),
      });
    },
  };
}

export const adpDm: NetworkMethod<z.output<typeof options>> = {
  kind: 'network',
  needs: 'timestep-groups',
  options: withPaperForm(options, { assignment: 'soft' }, ['entropyWeight', 'eta', 'logitRate', 'active', 'renoise']),
  whyUnsupported: (subject) =>
    needsLayers(subject) ?? (subject.earlier.includes('timestep-groups') ? undefined : NEEDS_GRIDS),
  async learn(training, { assignment, entropyWeight, eta, rate, logitRate, active, renoise }) {
    if (assignment === 'hard') {
      const own = new Student(training, (definition, parts) => ({ inputs: gridsForm(definition, parts, rate) }));
      if (own.parameters.length === 0) training.refuse(NEEDS_GRIDS);
      return trainedOnPictures(training, own, undefined, { iterations: HARD_ITERATIONS });
    }
    const forms: MixtureForm[] = [];
    const student = new Student(training, (definition, parts) => {
      const { table } = parts.activations;
      if (!table) return undefined;
      forms.push(mixtureForm(siteOf({ definition, ...parts }), table, rate, logitRate));
      return { inputs: forms.at(-1) };
    });
    if (forms.length === 0) training.refuse(NEEDS_GRIDS);
    const meanEntropy = (timesteps: ArrayLike<number>): Tensor =>
      binary(
        'div',
        forms.map((form) => entropyOf(form.logitsAt(timesteps))).reduce((sum, next) => binary('add', sum, next)),
        forms.length,
      );
    const { timesteps } = training.plan;
    const entropies = (): number[] =>
      active ? [...scope(() => toArray(meanEntropy(timesteps)))] : timesteps.map(() => 0);
    const [latents, validation] = [
      new ActiveLatents(training, { entropies, eta, renoise }),
      await validationExamples(training),
    ];
    const record = await train(training, {
      parameters: student.parameters,
      state: [latents.chosen],
      iterations: ACTIVE_ITERATIONS,
      batchAt: (iteration) => latents.batchAt(iteration),
      pace: (progress) => LAST_PACE ** progress,
      // The paper's loss divided by a sample's size, which puts it on the scale of the validation error.
      loss: ({ input, target }) =>
        binary(
          'add',
          meanSquaredError(student.forward(input), target),
          binary('mul', mean(meanEntropy(input.timesteps.data)), (entropyWeight * target.length(0)) / target.size),
        ),
      validate: () => student.validate(validation),
    });
    return student.finish(record);
  },
};
