import test from 'ava';
import { SAMPLER_NAMES } from '../../samplers/plan.js';
import { finalSample, largestDifference, planFor, toyDenoiser } from './harness.js';

const CONFIG = { clip_sample: false, timestep_spacing: 'trailing' };
const UNEVEN = [950, 900, 420, 77, 3];

for (const sampler of SAMPLER_NAMES) {
  test(`${sampler} draws the same when its own timesteps are chosen`, async (t) => {
    const spaced = planFor(CONFIG, { sampler, steps: 5 });
    const chosen = planFor(CONFIG, { sampler, steps: 5, timesteps: spaced.timesteps });
    t.is(largestDifference(await finalSample(toyDenoiser, chosen), await finalSample(toyDenoiser, spaced)), 0);
  });

  // These leave the noise of timestep 0, or add some.
  if (['ddpm', 'deis', 'tcd'].includes(sampler)) continue;
  test(`${sampler} visits uneven timesteps, and is exact there for data that is one point`, async (t) => {
    const alphaBar = (timestep) =>
      Array.from({ length: timestep + 1 }, (_, at) => 1 - 1e-4 - (at * (0.02 - 1e-4)) / 999).reduce((a, b) => a * b);
    const visited = new Set();
    const denoiser = (x, timestep) => {
      visited.add(timestep);
      return x.map((value) => (value - 0.3 * Math.sqrt(alphaBar(timestep))) / Math.sqrt(1 - alphaBar(timestep)));
    };
    const plan = planFor({ ...CONFIG, set_alpha_to_one: true }, { sampler, steps: 5, timesteps: UNEVEN });
    const x = await finalSample(denoiser, plan);
    t.deepEqual([...visited], UNEVEN);
    t.true(
      largestDifference(
        x,
        x.map(() => 0.3),
      ) < 1e-3,
    );
  });
}

test('timesteps that rise, repeat or leave the schedule are refused', (t) => {
  for (const timesteps of [[1, 2], [5, 5], [1000, 0], [3.5, 1], [9]])
    t.throws(() => planFor(CONFIG, { steps: 2, timesteps }), { message: /timesteps must be whole numbers that fall/ });
});

for (const sampler of ['euler', 'unipc']) {
  test(`${sampler} is exact on a flow to one point, at uneven timesteps from pure noise`, async (t) => {
    const flow = { _class_name: 'FlowMatchEulerDiscreteScheduler', shift: 3 };
    const plan = planFor(flow, { sampler, steps: 5, timesteps: UNEVEN.with(0, 1000) });
    const x = await finalSample((noisy, timestep) => noisy.map((value) => (value - 0.3) / (timestep / 1000)), plan);
    t.true(x.every((value) => Math.abs(value - 0.3) < 1e-4));
  });
}
