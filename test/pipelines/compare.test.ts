import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { Similarity } from '../../eval/similarity.js';
import { compare, fid, generate, type Progress, quantize } from '../../index.js';
import { packagePath } from '../../paths.js';
import { GREY } from '../eval/support.js';
import { refusal, tempFolder } from '../formats/support.js';
import { draw, readImages, tinyPipeline } from './support.js';

const SMALL = { count: 7, batch: 3, steps: 2, threads: 1 };

test.serial("compare's figures are those of quantize, generate and fid", async (t) => {
  const folder = tempFolder(t);
  const [output, model, images] = ['report.html', 'model', 'images.npz'].map((name) => join(folder, name));
  const { results, extractor, warnings } = await compare({ ...SMALL, recipes: ['rtn:w4a8'], output });
  const { bytes } = await quantize({ recipe: 'rtn:w4a8', output: model });
  await generate({ ...SMALL, model, output: images });
  const scores = await fid({ a: images, b: packagePath('assets', 'fashion-test-stats.npz') });
  const similarity = new Similarity().add(await draw(SMALL), await readImages(images)).means();
  t.like(results, [
    { recipe: 'float', psnr: null },
    { recipe: 'rtn:w4a8', bytes, fid: scores.fid, sfid: scores.sfid, ...similarity },
  ]);
  t.deepEqual([extractor, scores.counts], ['fashion', [7, 10000]]);
  t.regex(warnings.join(), /7 images are too few/);
  const html = readFileSync(output, 'utf8');
  t.is(html.match(/<img /g)?.length, 14);
  for (const text of ['FID (fashion)', 'not Inception FID', 'seed 1: trouser']) t.true(html.includes(text), text);
  t.regex(html, /Quality against time.*Error by layer and timestep.*<title>proj_out_2: [\d.]+%/s);
});

test.serial('another model gets FID only with a reference, and by default from Inception', async (t) => {
  const options = { ...SMALL, model: tinyPipeline('ddpm'), sampler: 'ddim', recipes: ['rtn:w8a8'], reference: GREY };
  const without = await compare({ ...options, reference: undefined });
  t.like(without, { extractor: null, results: [{ fid: null }, { fid: null }] });
  t.deepEqual(without.warnings, ['FID and sFID are left out; to measure them, give `reference` images']);
  const inceptionWeights = join(tempFolder(t), 'missing.pth');
  await t.throwsAsync(compare({ ...options, inceptionWeights, onProgress: () => t.fail() }), refusal(/missing.pth/));
  t.true((await compare({ ...options, features: 'fashion' })).results.every(({ fid }) => Number(fid) > 0));
});

test.serial('a quantized folder is a row, with its own sampler and steps, and rows come as CSV', async (t) => {
  const [folder, csv] = ['made', 'rows.csv'].map((name) => join(tempFolder(t), name));
  const recipe = { name: 'plain', weightBits: 8, activationBits: 8, passes: [{ method: 'rtn' }] };
  const own = { ...recipe, sampling: { sampler: 'euler' as const, steps: 3 } };
  await quantize({ recipe: own, output: folder, threads: 1 });
  const options = { count: 3, threads: 1, quantized: [folder] };
  const { results, warnings } = await compare({ ...options, recipes: [own], csv });
  const [float, fresh, saved] = results;
  t.like(float, { sampler: 'ddim', steps: 20, count: 3, calibrationSeconds: null });
  t.like(fresh, { sampler: 'euler', steps: 3, count: 3 });
  t.is(typeof fresh.calibrationSeconds, 'number');
  t.deepEqual(saved, { ...fresh, recipe: 'plain (made)', seconds: saved.seconds, calibrationSeconds: null });
  t.regex(warnings.join(), /3 images a row are too few to compare with papers/);
  const [headings, , , last] = readFileSync(csv, 'utf8')
    .split('\r\n')
    .map((line) => line.split(','));
  const [fidLow, fidHigh] = saved.fidInterval?.map(String) ?? [];
  const cells = Object.fromEntries(headings.map((heading, column) => [heading, last[column]]));
  t.like(cells, { recipe: 'plain (made)', count: '3', fid: String(saved.fid), fidLow, fidHigh, extractor: 'fashion' });
  await t.throwsAsync(compare({ ...options, model: 'fashion-unet' }), refusal(/not made from fashion-unet/));
  await t.throwsAsync(compare({ quantized: ['fashion-dit'] }), refusal(/it is not quantized/));
});

test.serial('mistakes are refused before any sampling', async (t) => {
  const options = { recipes: ['w8a8'], onProgress: () => t.fail() };
  await t.throwsAsync(compare({ ...options, recipes: ['w8a8', 'best:w4a8'] }), refusal(/no method "best"/));
  await t.throwsAsync(compare({ ...options, recipes: [] }), refusal(/at least one recipe/));
  await t.throwsAsync(compare({ ...options, reference: 'missing.npz' }), refusal(/no such file/));
  await t.throwsAsync(compare({ ...options, output: join(tempFolder(t), 'a.png') }), refusal(/ends in .html/));
});

test.serial('an abort leaves neither a report nor scratch files', async (t) => {
  const folder = tempFolder(t);
  process.env.TMPDIR = folder;
  t.teardown(() => void delete process.env.TMPDIR);
  const controller = new AbortController();
  const onProgress = ({ task, fraction }: Progress): void => {
    if (task !== 'Sampling rtn:w8a8' || fraction < 0.5) return;
    t.is(readdirSync(folder).length, 1);
    controller.abort(new Error('enough'));
  };
  const options = { ...SMALL, recipes: ['rtn:w8a8'], output: join(folder, 'report.html') };
  await t.throwsAsync(compare({ ...options, signal: controller.signal, onProgress }), { message: 'enough' });
  t.deepEqual(readdirSync(folder), []);
});
