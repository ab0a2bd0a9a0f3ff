import { cpSync, existsSync, readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import fc from 'fast-check';
import { compare, generate, type Progress, quantize } from '../../index.js';
import { packagePath } from '../../paths.js';
import { missingRanges, parseShard, shareOf } from '../../pipelines/long-runs/ranges.js';
import { refusal, tempFolder } from '../formats/support.js';
import { rangeFiles, withoutTimes } from './long-run-support.js';
import { bundled, copyFolder, draw, readImages, tinyPipeline } from './support.js';

const SMALL = { count: 7, steps: 2, threads: 1 };
const RUNS = join(process.env.DIFFQUANT_CACHE as string, 'runs');

test('the shards of a run, less what is held, cover every other image exactly once', (t) => {
  const small = fc.integer({ min: 1, max: 40 });
  const held = fc.array(
    fc.tuple(fc.nat(40), small).map(([first, length]) => ({ first, end: first + length })),
    { maxLength: 3 },
  );
  fc.assert(
    fc.property(small, small, small, held, fc.nat(1), (count, shards, size, held, base) => {
      const images = Array.from({ length: shards }, (_, index) => parseShard(`${index + base}/${shards}`))
        .flatMap((shard) => missingRanges(shareOf(count, shard), held, size))
        .flatMap(({ first, end }) => Array.from({ length: end - first }, (_, at) => first + at));
      const wanted = [...Array(count).keys()].filter((at) => !held.some(({ first, end }) => first <= at && at < end));
      t.deepEqual(
        images.toSorted((a, b) => a - b),
        wanted,
      );
    }),
  );
});

test.serial('a long run resumes by itself, at another batch size, and leaves only its output', async (t) => {
  const folder = tempFolder(t);
  const options = { count: 270, steps: 1, threads: 1, output: join(folder, 'images.npz') };
  const controller = new AbortController();
  const onProgress = (): void => {
    if (rangeFiles(RUNS).length > 0) controller.abort(new Error('enough'));
  };
  await t.throwsAsync(generate({ ...options, signal: controller.signal, onProgress }), { message: 'enough' });
  t.deepEqual(readdirSync(folder), []);
  t.like(await generate({ ...options, batch: 5 }), { resumed: 256, state: undefined });
  t.deepEqual([readdirSync(folder), readdirSync(RUNS)], [['images.npz'], []]);
  // A profiled run keeps no state.
  t.deepEqual(await readImages(options.output), await draw({ ...options, output: undefined, profile: true }));
});

test.serial('a short run keeps no state', async (t) => {
  rmSync(RUNS, { recursive: true, force: true });
  await draw(SMALL);
  await compare({ ...SMALL, recipes: ['rtn:w8a8'] });
  t.false(existsSync(RUNS));
});

test.serial('shards merge into the same files, though they overlap, and one is missing or damaged', async (t) => {
  const [state, whole, merged] = ['state', 'whole', 'merged'].map((name) => join(tempFolder(t), name));
  const options = { ...SMALL, recipe: 'rtn:w4a8', sampler: 'ddpm', seed: 3, output: merged };
  t.like(await generate({ ...options, state, shard: '2/3' }), { shard: { first: 2, end: 4 }, output: undefined });
  for (const shard of ['1/7', '0/7']) await generate({ ...options, state, shard });
  const apart = tempFolder(t);
  await generate({ ...options, state: apart, shard: '1/2' });
  cpSync(apart, state, { recursive: true });
  t.false(existsSync(merged));
  truncateSync(rangeFiles(state).find((path) => path.endsWith('6-7.range')) as string, 500);
  const { resumed, warnings } = await generate({ ...options, state });
  t.is(resumed, 4);
  t.regex(warnings.join(), /Damaged images/);
  await generate({ ...options, output: whole });
  t.deepEqual(readdirSync(merged), readdirSync(whole));
  for (const name of readdirSync(whole)) t.deepEqual(readFileSync(join(merged, name)), readFileSync(join(whole, name)));
});

test.serial("compare's shards merge into the same figures without sampling, from a copy of the model", async (t) => {
  const options = { ...SMALL, recipes: ['rtn:w4a8'] };
  for (const shard of ['0/2', '1/2']) t.deepEqual((await compare({ ...options, shard })).results, []);
  const onProgress = ({ task }: Progress): void => void t.notRegex(task, /Sampling|Resuming|Quantizing/);
  const merged = await compare({ ...options, model: copyFolder(t, bundled('fashion-dit')), onProgress });
  t.is(merged.resumed, 14);
  t.deepEqual(withoutTimes(merged.results), withoutTimes((await compare(options)).results));
  t.deepEqual(readdirSync(RUNS), []);
});

test.serial('images from other quantized weights of the same recipe are not mixed in', async (t) => {
  const [state, model] = ['state', 'model'].map((name) => join(tempFolder(t), name));
  const options = { ...SMALL, recipe: 'rtn:w4a8', state };
  await generate({ ...options, shard: '1/2' });
  // What copying in the state of a shard that trained for itself would do.
  await quantize({ recipe: 'rtn:w8a8', output: model, threads: 1 });
  cpSync(join(model, 'transformer'), join(state, 'row-0', 'quantized', 'denoiser'), { recursive: true });
  const { resumed, images } = await generate(options);
  t.is(resumed, 0);
  t.deepEqual(images, await draw({ ...SMALL, model }));
});

test.serial("another run's state, or someone's folder, is refused and left alone", async (t) => {
  const options = { ...SMALL, count: 1, state: tempFolder(t) };
  await generate(options);
  await t.throwsAsync(generate({ ...options, seed: 1, steps: 3 }), refusal(/differs in seed, steps;/));
  await t.throwsAsync(generate({ ...options, model: 'fashion-unet' }), refusal(/differs in model;/));
  await t.throwsAsync(generate({ ...options, recipe: 'rtn:w8a8' }), refusal(/differs in rows;/));
  t.is((await generate(options)).resumed, 1);
  const state = tempFolder(t);
  writeFileSync(join(state, 'notes.txt'), 'mine');
  await t.throwsAsync(generate({ ...options, state }), refusal(/holds files \("notes.txt"\) but no run/));
  t.deepEqual(readdirSync(state), ['notes.txt']);
});

test.serial('mistakes are refused before any sampling', async (t) => {
  const onProgress = (): void => void t.fail();
  for (const shard of ['3/2', '1/0', '1', '-1/2', '1.5/2', '']) {
    await t.throwsAsync(generate({ shard, onProgress }), refusal(/A shard is i\/n/));
  }
  await t.throwsAsync(generate({ shard: '1/2', profile: true, onProgress }), refusal(/`profile` does not go/));
  const output = join(tempFolder(t), 'grid.webp');
  await t.throwsAsync(generate({ count: 1_000_000, output, onProgress }), refusal(/too large for webp/));
});

/** The fixtures were written by the release that introduced their version. Never write them again. */
function earlierState(t: ExecutionContext, name: string): string {
  const state = copyFolder(t, packagePath('test', 'fixtures', 'run-state', name));
  const manifest = JSON.parse(readFileSync(join(state, 'run.json'), 'utf8'));
  writeFileSync(join(state, 'run.json'), JSON.stringify({ ...manifest, release: '0.0.1' }));
  return state;
}

test.serial('a run that an earlier release began goes on, and a later format is refused', async (t) => {
  const [state, options] = [earlierState(t, 'v1'), { count: 3, seed: 5, steps: 2, threads: 1 }];
  const { resumed, images, warnings } = await generate({ ...options, state });
  t.is(resumed, 3);
  t.deepEqual(images.pixels, (await draw(options)).pixels);
  t.deepEqual(warnings, ['diffquant 0.0.1 began this run; its images and weights are kept']);
  writeFileSync(join(state, 'run.json'), JSON.stringify({ version: 2 }));
  await t.throwsAsync(generate({ ...options, state }), refusal(/format version 2.*update diffquant/));
});

test.serial("an earlier release's comparison goes on with the weights that it saved", async (t) => {
  const state = earlierState(t, 'v1-compare');
  const options = { model: tinyPipeline('ddpm'), recipes: ['w4a8'], count: 4, steps: 2, threads: 1, state };
  const tasks = new Set<string>();
  const { resumed, results } = await compare({ ...options, onProgress: ({ task }) => tasks.add(task) });
  t.is(resumed, 4);
  t.like(results[1], { recipe: 'w4a8', count: 4 });
  t.false(tasks.has('Quantizing w4a8'));
  await t.throwsAsync(compare({ ...options, recipes: ['w8a8'] }), refusal(/differs in rows/));
});

test.serial('a training flag that no recipe uses gets a warning', async (t) => {
  const options = { model: tinyPipeline('ddpm'), recipe: 'rtn:w8a8', steps: 1, sampler: 'ddim', iterations: 5 };
  t.deepEqual((await generate(options)).warnings, ['rtn:w8a8 does not train, so `iterations` is not used']);
});
