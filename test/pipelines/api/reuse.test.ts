import test from 'ava';
import { comparisonTable } from '../../../eval/report/comparison.js';
import { Similarity } from '../../../eval/similarity.js';
import { compare, exportOnnx, generate } from '../../../index.js';
import { evaluate } from '../../../models/evaluate.js';
import { StepReuse } from '../../../models/step-reuse.js';
import { Job } from '../../../pipelines/job.js';
import { openModel } from '../../../pipelines/loading/model.js';
import { locateModel } from '../../../pipelines/loading/model-files.js';
import { settingsGiven } from '../../../pipelines/long-runs/identity.js';
import { encodePrompts } from '../../../pipelines/sampling/prompts.js';
import { reusingSteps } from '../../../pipelines/sampling/reuse.js';
import { planRun } from '../../../pipelines/sampling/run.js';
import { denoise, nativeEngine } from '../../../pipelines/sampling/sample-images.js';
import { Tensor } from '../../../tensor/tensor.js';
import { refusal } from '../../formats/support.js';
import { relativeError } from '../../numbers.js';
import { draw, wholePipeline } from '../support.js';

const macsOf = ({ profile }) => profile.reduce((sum, { macs }) => sum + macs, 0);

test('a feature is extended along the line through its last two timesteps', (t) => {
  const [reuse, key] = [new StepReuse(), {}];
  const call = (timestep, value?) => {
    reuse.beginCall(timestep, value === undefined);
    const { foreseen, keep } = reuse.take(key);
    if (value !== undefined) keep(Tensor.of([value]));
    return foreseen?.data[0];
  };
  t.is(call(1000), undefined);
  call(900, 7);
  t.is(call(850), 7);
  call(800, 100);
  call(800, 1);
  t.is(call(750), -2);
  call(600, 5);
  t.deepEqual([call(500), call(400)], [7, 9]);
});

test('the steps that reuse are spread evenly, and are never the first two or the last', (t) => {
  const shown = (steps, share) =>
    reusingSteps(steps, share)
      .map((reuses) => (reuses ? 'r' : '-'))
      .join('');
  t.is(shown(20, 0.45), '--r-r-r-r-r-r-r-r-r-');
  t.is(shown(4, 0.25), '--r-');
  for (let steps = 1; steps < 60; steps++) {
    for (const share of [0, 0.1, 0.3, 0.5, 0.8]) {
      t.regex(shown(steps, share), /^-{1,3}$|^--.*-$/);
      if (steps >= 10 && share <= 0.5) t.is(shown(steps, share).replaceAll('-', '').length, Math.round(share * steps));
    }
  }
});

for (const name of ['ddpm', 'dit', 'sd1', 'sdxl', 'pixart', 'flux', 'klein', 'z-image', 'wan', 'graph']) {
  test.serial(`${name} gives the same output from reused features, if its input is the same`, async (t) => {
    const path = name === 'wan' ? 'fashion-video' : wholePipeline(t, name === 'graph' ? 'ddpm' : name);
    if (name === 'graph') await exportOnnx({ model: path, output: `${path}-graph`, threads: 1 });
    const job = new Job({ threads: 1 });
    const model = openModel(await locateModel({ model: name === 'graph' ? `${path}-graph` : path }, job), job);
    const { network } = model.denoiser;
    const size = { flux: 32, klein: 32, 'z-image': 32 }[name];
    const text = network.conditioning.context && { prompt: 'a fox', width: size, height: size };
    const run = planRun(model, { count: 2, steps: 1, ...text });
    const engine = await nativeEngine(model, await encodePrompts(model, run.prompts, job), job);
    const { value } = await denoise(engine, run, [run.subject(0), run.subject(1)]).next();
    const [[call], reuse] = [value.calls, new StepReuse()];
    const through = (reuses) => {
      const ran = new Set();
      const kernels = network.layers.map(({ kernel }) => kernel);
      for (const [at, layer] of network.layers.entries())
        layer.kernel = { forward: (...given) => ran.add(layer) && kernels[at].forward(...given) };
      reuse.beginCall(500, reuses);
      const output = evaluate([], () => network.forward({ ...call, reuse }));
      for (const [at, layer] of network.layers.entries()) layer.kernel = kernels[at];
      return { output, layers: ran.size };
    };
    const [full, reused] = [through(false), through(true)];
    t.deepEqual(full.output, call.output.data);
    t.true(relativeError(reused.output, full.output) < 1e-4);
    t.true(reused.layers < 0.6 * full.layers, `${reused.layers} of ${full.layers} layers ran`);
  });
}

test.serial('with less work than 12 steps, 20 with reuse come closer to the picture of many', async (t) => {
  const run = { model: 'fashion-dit', count: 8, threads: 1, profile: true };
  const [many, fewer] = [await draw({ ...run, steps: 80 }), await generate({ ...run, steps: 12 })];
  const reusing = await generate({ ...run, steps: 20, reuse: 0.45 });
  const psnrOf = ({ images }) => new Similarity().add(many, images).means().psnr;
  t.true(macsOf(reusing) < macsOf(fewer));
  t.true(psnrOf(reusing) > psnrOf(fewer) + 2);
  t.like(reusing, { reuse: 0.45, warnings: [] });
  t.deepEqual(await draw({ ...run, steps: 20, reuse: 0.45, batch: 3 }), reusing.images);
});

test.serial('compare holds a row with reuse against the float model without', async (t) => {
  const rowsAt = async (reuse) =>
    (await compare({ recipes: ['rtn:w8a8'], count: 4, steps: 6, reuse, threads: 1 })).results;
  const [reusing, full] = [await rowsAt(0.3), await rowsAt(0)];
  t.true(reusing[1].psnr < full[1].psnr - 10);
  const reuseColumn = (rows) => comparisonTable(rows, null).map((cells) => cells[3]);
  t.deepEqual(reuseColumn(reusing), ['Reuse', '0', '0.3']);
  t.is(reuseColumn(full)[0], 'Size');
});

test.serial('reuse that cannot work is refused, and reuse that cannot help warns', async (t) => {
  const run = { model: 'fashion-dit', threads: 1, steps: 5 };
  await t.throwsAsync(generate({ ...run, reuse: 2 }), refusal(/`reuse` is a share/));
  await t.throwsAsync(generate({ ...run, reuse: 0.3, backend: 'onnx' }), refusal(/runs a graph whole/));
  const gated = {
    ...run,
    reuse: 0.3,
    lazyRatio: 0.3,
    onProgress: ({ task }) => t.notRegex(task, /Quantizing|Training/),
    iterations: 1,
  };
  await t.throwsAsync(generate({ ...gated, recipe: 'rtn:w8a8' }), refusal(/gates need every step/));
  await t.throwsAsync(compare({ ...gated, recipes: ['rtn:w8a8'] }), refusal(/gates need every step/));
  t.regex((await generate({ ...run, reuse: 0.3, steps: 3 })).warnings[0], /spares none/);
  t.regex((await generate({ ...run, reuse: 0.3, sampler: 'euler-a' })).warnings[0], /adds fresh noise/);
});

test('a run with a reuse of 0 is the same run as one without', (t) => {
  const identityAt = (reuse) => JSON.stringify(settingsGiven({ count: 4, reuse }));
  t.is(identityAt(0), identityAt(undefined));
  t.not(identityAt(0.3), identityAt(undefined));
});
