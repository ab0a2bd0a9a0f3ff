// The checks of ADP-DM's soft assignment and choice of timesteps.
import test from 'ava';
import { duringCall } from '../../../models/call.js';
import { staticQuantizer } from '../../../quant/activations/static.js';
import { entropyOf, mixtureForm } from '../../../quant/methods/adp-dm.js';
import { plainExamples } from '../../../quant/training/examples.js';
import { ActiveLatents, choiceScores, chooseSteps } from '../../../quant/training/trainable/active-latents.js';
import { toImage } from '../../../samplers/prediction.js';
import { gradientsOf } from '../../../tensor/gradients/tape.js';
import { total } from '../../../tensor/reduction.js';
import { Tensor } from '../../../tensor/tensor.js';
import { randomTensor } from '../../numbers.js';
import { definitionOf } from '../one-layer.js';
import { MODELS, near, quick, trainingAfter } from './support.js';

const tableOf = (steps, groups = [0]) => ({
  timesteps: groups.map((_, at) => 100 * at),
  groups,
  grids: steps.map((step) => ({ step, zero: 0 })),
  interpolate: false,
});
const siteAt = (bits) => ({ definition: definitionOf(4, 4), bits });
const atStart = (body) => duringCall({ timesteps: Tensor.of([0]) }, body);
const logitsOf = (form) => form.parameters.at(-1).values;

test('one grid, or a sure choice among several, is the plain quantizer and has no entropy', (t) => {
  const x = randomTensor([1, 9, 4], 1);
  const plain = atStart(() => staticQuantizer(siteAt(4), tableOf([0.1])).simulate(x)).data;
  for (const [steps, logits] of [
    [[0.1], [0]],
    [
      [0.3, 0.1],
      [-200, 200],
    ],
  ]) {
    const form = mixtureForm(siteAt(4), tableOf(steps), 1, 1);
    logitsOf(form).data.set(logits);
    near(t, atStart(() => form.roundInput(x)).data, plain, 1e-7);
    near(t, entropyOf(form.logitsAt([0])).data, 0);
  }
  near(t, entropyOf(Tensor.zeros([1, 8])).data, 2.07944);
});

test('the entropy and the mixture have the gradients of their closed forms', (t) => {
  const form = mixtureForm(siteAt(1), tableOf([0.25, 1]), 1, 1);
  logitsOf(form).data.set([Math.log(3), 0]);
  const entropy = gradientsOf([logitsOf(form)], () => total(entropyOf(form.logitsAt([0]))));
  near(t, [entropy.loss, ...entropy.gradients[0].data], [0.562335, -0.20599, 0.20599]);
  const mixture = gradientsOf([logitsOf(form)], () => atStart(() => total(form.roundInput(Tensor.of([0.9], [1, 1])))));
  near(t, [mixture.loss, ...mixture.gradients[0].data], [0.4375, -0.140625, 0.140625]);
});

test('the gradients of one timestep’s logits sum to 0', (t) => {
  const form = mixtureForm(siteAt(3), tableOf([0.05, 0.2, 0.5, 1]), 1, 1);
  logitsOf(form).data.set(randomTensor([4], 2).data);
  const [{ data }] = gradientsOf([logitsOf(form)], () =>
    atStart(() => total(form.roundInput(randomTensor([1, 9, 4], 3)))),
  ).gradients;
  t.true(data.every((value) => value !== 0));
  near(
    t,
    data.reduce((sum, value) => sum + value),
    0,
  );
});

test('hardening gives each timestep its likeliest grid, in any order, and drops the unused', (t) => {
  const form = mixtureForm(siteAt(4), tableOf([0.25, 0.5, 1], [0, 1, 2]), 1, 1);
  logitsOf(form).data.set([0, 0, 2, 3, 0, 0], 0);
  t.like(form.finish().table, { groups: [0, 1, 0], grids: [{ step: 1 }, { step: 0.25 }] });
  t.is(form.finish().table.grids.length, 2);
});

test('timesteps are drawn by entropy and rarity, and in turn when the entropies are equal', (t) => {
  const [entropies, counts] = [
    [Math.LN2, 0.5623, 0.3251],
    [3, 1, 1],
  ];
  near(t, choiceScores(entropies, counts, 1.5), [0.8598, 0.8956, 0.6584], 1e-4);
  t.deepEqual(chooseSteps(entropies, counts, 1.5, 1), [1]);
  near(t, choiceScores(entropies, counts, 1.5)[1], 0.7845, 1e-4);
  t.deepEqual(chooseSteps(entropies, counts, 1.5, 1), [0]);
  t.deepEqual(chooseSteps([1, 1, 1], [0, 0, 0], 1.5, 7), [0, 1, 2, 0, 1, 2, 0]);
});

test('a re-noised latent asks for the noise that was added to a finished image', async (t) => {
  const training = await trainingAfter(MODELS.UNet, quick(['rtn'], { include: ['role:last'], training: { batch: 1 } }));
  const { levels, timesteps } = training.plan;
  const { input, target } = await new ActiveLatents(training, {
    entropies: () => [0, 9, 0],
    eta: 1.5,
    renoise: true,
  }).batchAt(0);
  t.is(input.timesteps.data[0], timesteps[1]);
  const image = toImage('epsilon', target.data, input.sample.data, levels[1]);
  const last = (await plainExamples(training.trajectories('training', 0, 4), training)).at(-1);
  const finished = toImage('epsilon', last.target.data, last.input.sample.data, levels[2]);
  t.true(
    [0, 1, 2, 3].some((row) => image.every((value, at) => Math.abs(value - finished[row * image.length + at]) < 1e-3)),
  );
});
