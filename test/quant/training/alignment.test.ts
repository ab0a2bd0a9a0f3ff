// The checks of trajectory alignment, on data whose denoiser and paths are known exactly.
import test from 'ava';
import { initialState, roundedToNearest } from '../../../quant/layer/layer-state.js';
import { alignedExamples } from '../../../quant/training/aligned-examples.js';
import { plainExamples } from '../../../quant/training/examples.js';
import { cosineDistance, meanSquaredError } from '../../../quant/training/losses.js';
import { Optimizer } from '../../../quant/training/optimizer.js';
import { roundingForm } from '../../../quant/training/trainable/weights.js';
import { alignedIntervals, firstOrderStep } from '../../../samplers/alignment.js';
import { parseSchedulerConfig } from '../../../samplers/config.js';
import { planSampling, sample } from '../../../samplers/sample.js';
import { alphaBars, lambda, levelOfAlphaBar, levelOfNoiseRatio } from '../../../samplers/schedule.js';
import { binary } from '../../../tensor/elementwise.js';
import { gradientsOf } from '../../../tensor/gradients/tape.js';
import { codesOf } from '../../../tensor/quantized/integer-matrix.js';
import { Tensor } from '../../../tensor/tensor.js';
import { randomTensor, relativeError } from '../../numbers.js';
import { definitionOf, squaredDistance } from '../one-layer.js';
import { MODELS, near, quick, trainingAfter } from './support.js';

const VARIANCE = 0.25;
const NOISE = randomTensor([8], 1).data;

/** The timesteps run from 960 to 160, so that every interval is finite and halves when their number doubles. */
function planOf(intervals, { sampler = 'ddim', type = 'epsilon' } = {}) {
  const config = parseSchedulerConfig({ _class_name: 'DDIMScheduler', clip_sample: false, prediction_type: type });
  const timesteps = Array.from({ length: intervals + 1 }, (_, at) => 960 - (800 * at) / intervals);
  return planSampling(config, { sampler, steps: intervals + 1, timesteps });
}

/** Between two timesteps, λ is interpolated. */
function levelAt({ config }, timestep) {
  const table = alphaBars(config);
  const [below, above] = [Math.floor, Math.ceil].map((round) => lambda(levelOfAlphaBar(table[round(timestep)])));
  return levelOfNoiseRatio(Math.exp(-(below + (above - below) * (timestep % 1))));
}

const spreadAt = ({ alpha, sigma }) => Math.sqrt(alpha ** 2 * VARIANCE + sigma ** 2);
const gaussian = (plan) => (x, timestep) => {
  const level = levelAt(plan, timestep);
  const noise = x.map((value) => (level.sigma * value) / spreadAt(level) ** 2);
  return plan.config.prediction_type === 'epsilon'
    ? noise
    : noise.map((value, at) => (value - level.sigma * x[at]) / level.alpha);
};

async function intervalsOf(plan, weight, denoiser = gaussian(plan)) {
  const intervals = [];
  for await (const interval of alignedIntervals(denoiser, { plan, noise: NOISE, imageSize: 8, weight }))
    intervals.push(interval);
  return intervals;
}

async function statesOf(plan, denoiser) {
  const states = [];
  for await (const { x } of sample(denoiser, plan, { seeds: [0], imageSize: 8, start: NOISE })) states.push(x);
  return states;
}

function pathError(plan, intervals) {
  const { x, level } = intervals.at(-1).start;
  return relativeError(
    x,
    NOISE.map((value) => (value * spreadAt(level)) / spreadAt(plan.levels[0])),
  );
}

test('each finite interval has one middle, halfway in λ', async (t) => {
  const plan = planOf(8);
  const intervals = await intervalsOf(plan, 1);
  t.deepEqual(
    intervals.map(({ middle }) => middle !== undefined),
    [...Array(8).fill(true), false],
  );
  for (const [step, { middle }] of intervals.slice(0, -1).entries()) {
    const halfway = (lambda(plan.levels[step]) + lambda(plan.levels[step + 1])) / 2;
    near(t, [lambda(middle.level), lambda(levelAt(plan, middle.timestep))], [halfway, halfway], 1e-4);
  }
});

test('the first-order step is DDIM’s', async (t) => {
  const plan = planOf(4);
  const [{ start }] = await intervalsOf(plan, 0);
  const [from, to] = plan.levels;
  const expected = NOISE.map(
    (x, at) => (to.alpha / from.alpha) * x - to.sigma * Math.expm1(lambda(to) - lambda(from)) * start.output[at],
  );
  near(t, firstOrderStep({ plan, imageSize: 8 }, start, to), expected, 1e-4);
  near(t, (await statesOf(plan, gaussian(plan)))[0], expected, 1e-4);
});

test('for a point mass both orders agree, and there is nothing to learn', async (t) => {
  const plan = planOf(4);
  const denoiser = (x, timestep) =>
    x.map((value) => (value - levelAt(plan, timestep).alpha * 0.7) / levelAt(plan, timestep).sigma);
  for (const { start, aligned } of await intervalsOf(plan, 1, denoiser)) near(t, aligned, start.output, 1e-4);
});

test('halving the steps halves the first order’s error, and quarters the second’s and the loss', async (t) => {
  const measure = async (count) => {
    const [plan, second] = [planOf(count), await intervalsOf(planOf(count), 1)];
    const loss = second.reduce((sum, { start, aligned }) => sum + squaredDistance(start.output, aligned), 0) / count;
    return [pathError(plan, await intervalsOf(plan, 0)), pathError(plan, second), loss];
  };
  const [coarse, fine] = [await measure(20), await measure(40)];
  near(
    t,
    coarse.map((value, at) => Math.log2(value / fine[at])),
    [1, 2, 2],
    0.15,
  );
});

for (const sampler of ['ddim', 'dpm++2m', 'dpm-solver-2', 'dpm++3m']) {
  for (const type of ['epsilon', 'v_prediction']) {
    test(`a student that gives the aligned ${type} makes ${sampler} follow the second-order path`, async (t) => {
      const plan = planOf(8, { sampler, type });
      const intervals = await intervalsOf(plan, 1);
      const states = await statesOf(plan, (_, timestep) => intervals[plan.timesteps.indexOf(timestep)].aligned);
      let x = NOISE;
      for (let step = 0; step < 8; step++) {
        const [from, to] = [plan.levels[step], plan.levels[step + 1]];
        const h = lambda(to) - lambda(from);
        const middle = levelOfNoiseRatio(Math.exp(-lambda(from) - h / 2));
        const noiseOf = (value, level) => (level.sigma * value) / spreadAt(level) ** 2;
        x = x.map((value) => {
          const u = (middle.alpha / from.alpha) * value - middle.sigma * Math.expm1(h / 2) * noiseOf(value, from);
          if (type === 'epsilon')
            return (to.alpha / from.alpha) * value - to.sigma * Math.expm1(h) * noiseOf(u, middle);
          return (
            (to.sigma / from.sigma) * value -
            (to.alpha * Math.expm1(-h) * (u - middle.sigma * noiseOf(u, middle))) / middle.alpha
          );
        });
        near(t, states[step], x, 1e-3);
      }
    });
  }
}

test('the cosine loss is 0, 1 or 2 by the angle alone, and finite for a zero vector', (t) => {
  const others = [
    [6, 8],
    [-4, 3],
    [-0.3, -0.4],
    [0, 0],
  ];
  near(
    t,
    others.map((other) => cosineDistance(Tensor.of(other, [1, 2]), Tensor.of([3, 4], [1, 2])).data[0]),
    [0, 1, 2, 1],
  );
});

test('learned rounding starts as plain rounding, and ends on the floor or the ceiling', (t) => {
  const definition = definitionOf(16, 8);
  const parts = roundedToNearest(initialState(definition, { weightBits: 4, groupSize: 0, activationBits: 8 }));
  const form = roundingForm(definition, parts, 0.3);
  t.deepEqual(codesOf(form.finish()), codesOf(parts.integers));
  const [optimizer, far] = [new Optimizer(form.parameters), randomTensor([8, 16], 4, 50)];
  for (let iteration = 0; iteration < 40; iteration++) {
    const loss = () => binary('add', meanSquaredError(form.weight(), far), form.indecision(2));
    optimizer.update(gradientsOf([form.parameters[0].values], loss).gradients, 1);
  }
  const [codes, weights] = [codesOf(form.finish()), definition.readWeight()];
  t.notDeepEqual(codes, codesOf(parts.integers));
  t.true(
    codes.every(
      (code, at) => code >= -8 && code <= 7 && Math.abs(code - weights[at] / parts.integers.scales[at >> 4]) <= 1.00001,
    ),
  );
  near(t, form.indecision(2).data, 0, 0.02);
});

for (const family of ['DiT', 'guided UNet']) {
  test(`a ${family}’s seeds give the same pairs twice, and a weight of 0 gives plain reconstruction`, async (t) => {
    const training = await trainingAfter(MODELS[family], quick(['rtn'], { include: ['role:last'] }));
    const collect = (collector) => collector(training.trajectories('training', 0, 2), training);
    const [plain, aligned] = [
      await collect(plainExamples),
      await collect(alignedExamples({ student: 'start', weight: 1 })),
    ];
    t.deepEqual(await collect(alignedExamples({ student: 'start', weight: 1 })), aligned);
    t.notDeepEqual(aligned[0].target.data, plain[0].target.data);
    for (const [step, { input, target }] of (
      await collect(alignedExamples({ student: 'start', weight: 0 }))
    ).entries()) {
      t.deepEqual([input.sample.data, target.data], [plain[step].input.sample.data, plain[step].target.data]);
    }
  });
}
