import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { inspect, type Progress, quantize } from '../../index.js';
import { calibrationLabel, trajectorySource } from '../../pipelines/calibration/trajectories.js';
import { Job } from '../../pipelines/job.js';
import { openModel } from '../../pipelines/loading/model.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { ramp, refusal, tempFile, tempFolder } from '../formats/support.js';
import { bundled, copyFolder, draw, QUICK_GPTQ } from './support.js';

function useEmptyCache(t: ExecutionContext): () => string[] {
  const cache = tempFolder(t);
  const earlier = process.env.DIFFQUANT_CACHE;
  process.env.DIFFQUANT_CACHE = cache;
  t.teardown(() => {
    process.env.DIFFQUANT_CACHE = earlier;
  });
  return () => readdirSync(join(cache, 'calibration'));
}

for (const name of ['fashion-dit', 'fashion-unet']) {
  test.serial(
    `quantized ${name} gives the same images after a save and a load, at any batch and threads`,
    async (t) => {
      const cached = useEmptyCache(t);
      const model = copyFolder(t, bundled(name));
      const output = join(tempFolder(t), 'quantized');
      const { bytes, floatBytes } = await quantize({ model, recipe: QUICK_GPTQ, output, threads: 2 });
      t.true(bytes < floatBytes / 2);
      t.deepEqual(cached(), []);
      const options = { count: 5, steps: 4 };
      const unsaved = await draw({ ...options, model, recipe: QUICK_GPTQ });
      t.notDeepEqual(await draw({ ...options, model }), unsaved);
      rmSync(model, { recursive: true });
      t.deepEqual(await draw({ ...options, model: output }), unsaved);
      t.deepEqual(await draw({ ...options, model: output, batch: 2, threads: 3 }), unsaved);
      await t.throwsAsync(draw({ model: output, recipe: 'w8a8' }), refusal(/already quantized \(quick\)/));
    },
  );
}

test.serial('generate keeps its calibration, until the model changes', async (t) => {
  const cached = useEmptyCache(t);
  const model = copyFolder(t, bundled('fashion-dit'));
  const run = async (): Promise<{ pixels: Uint8Array; worked: boolean }> => {
    let worked = false;
    const onProgress = ({ task, fraction }: Progress): void => {
      worked ||= task === 'Quantizing quick' && fraction > 0 && fraction < 1;
    };
    return { pixels: (await draw({ model, recipe: QUICK_GPTQ, steps: 2, onProgress })).pixels, worked };
  };
  const { pixels } = await run();
  t.deepEqual(await run(), { pixels, worked: false });
  const scheduler = join(model, 'scheduler', 'scheduler_config.json');
  writeFileSync(scheduler, readFileSync(scheduler, 'utf8').replace('trailing', 'linspace'));
  t.true((await run()).worked);
  t.is(cached().length, 2);
});

test.serial('a cache that cannot be written costs a warning, not the job', async (t) => {
  useEmptyCache(t);
  process.env.DIFFQUANT_CACHE = tempFile(t, 'file', '');
  const { warnings } = await quantize({ recipe: 'rtn:w8a8', output: join(tempFolder(t), 'out') });
  t.regex(warnings.join(), /not cached.*DIFFQUANT_CACHE/);
});

test.serial('the output is checked before any work, and an abort while saving leaves none', async (t) => {
  const folder = tempFolder(t);
  const controller = new AbortController();
  const onProgress = ({ task }: Progress): void =>
    void (task === 'Saving' && setImmediate(() => setImmediate(() => controller.abort(new Error('enough')))));
  const options = { recipe: 'rtn:w8a8', output: join(folder, 'out') };
  await t.throwsAsync(quantize({ ...options, signal: controller.signal, onProgress }), { message: 'enough' });
  t.deepEqual(readdirSync(folder), []);
  writeFileSync(join(folder, 'notes.txt'), '');
  await t.throwsAsync(
    quantize({ ...options, output: folder, onProgress: () => t.fail() }),
    refusal(/already holds files/),
  );
  t.true(existsSync(join(folder, 'notes.txt')));
});

test.serial('inspect gives each layer its bits and bytes, and lists those left in float', async (t) => {
  const output = join(tempFolder(t), 'out');
  const recipe = { weightBits: 3, activationBits: 6, exclude: ['proj_out_1'], passes: [{ method: 'rtn' }] };
  const saved = await quantize({ recipe, output });
  const { layers, floatLayers, bytes } = await inspect({ model: output });
  t.deepEqual(floatLayers, ['proj_out_1']);
  t.like(saved, { bytes, floatLayers: 1, quantizedLayers: layers.length - 1 });
  t.like(
    layers.find(({ role }) => role === 'first'),
    { shape: [128, 1, 4, 4], weightBits: 8, groupSize: null },
  );
  t.like(
    layers.find(({ name }) => name === 'transformer_blocks.0.ff.net.2'),
    {
      shape: [128, 512],
      weightBits: 3,
      activationBits: 6,
      groupSize: 64,
      bytes: 128 * ((512 * 3) / 8 + 512 / 64 + 4),
    },
  );
});

test.serial('with more classes than trajectories, the first keeps its class and the others change it', async (t) => {
  const job = new Job({ threads: 1 });
  const source = trajectorySource(openModel(await locateModel({}, job), job), resolveRecipe('w4a8'), [], job);
  const [first, others] = [new Set(), new Set()];
  for await (const input of source({ first: 0, total: 3, seeds: [1, 2, 3], steps: 6 })) {
    for (const [at, label] of input.conditioning.labels.data.entries()) (at === 0 ? first : others).add(label);
  }
  t.deepEqual([first.size, others.size], [1, 11]);
});

test('calibration covers the classes evenly, and the null class', (t) => {
  const labels = (classes: number, total: number, nullClass?: number): number[] =>
    ramp(total).map((index) => calibrationLabel({ classes, nullClass }, index, total));
  t.deepEqual(labels(10, 12, 10), [0, 1, 2, 3, 4, 5, 6, 10, 7, 8, 9, 0]);
  t.deepEqual(labels(1000, 5, 1000), [125, 375, 625, 875, 1000]);
  t.deepEqual(labels(3, 4), [0, 1, 2, 0]);
});
