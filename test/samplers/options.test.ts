import test from 'ava';
import { type Effects, mishandled, readOptions } from '../options.js';
import { finalSample, IMAGE_SIZE, planFor, toyDenoiser } from './harness.js';

const { config, steps, changes, cases } = readOptions<{
  config: object;
  steps: number;
  changes: object[];
  cases: Record<string, Effects>;
}>('samplers');

for (const [sampler, effects] of Object.entries(cases)) {
  test(`${sampler} follows or names each key that matters in diffusers, and takes every other`, async (t) => {
    const run = async (change: object): Promise<Float32Array> =>
      (await finalSample(toyDenoiser, planFor({ ...config, ...change }, { sampler, steps }))).subarray(IMAGE_SIZE);
    t.deepEqual(await mishandled(changes, effects, run), []);
  });
}
