import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { concatBatches, imageAt } from '../../../formats/images/batch.js';
import { decodePicture, openPictures } from '../../../formats/images/picture.js';
import { openImages } from '../../../formats/images/source.js';
import { compare, fid, type GenerateOptions, generate, quantize, stats, upscale } from '../../../index.js';
import { packagePath } from '../../../paths.js';
import { refusal, tempFolder } from '../../formats/support.js';
import { draw, QUICK_GPTQ, tinyPipeline } from '../support.js';

const QUICK_CROPS = { ...QUICK_GPTQ, calibration: { trajectories: 2 } };
const SCORING = { features: 'fashion', threads: 1 };

/** The same pictures as a folder, as the bytes of its files, and as a batch. */
async function everyForm(t: ExecutionContext, given: GenerateOptions) {
  const [options, folder] = [{ steps: 1, threads: 1, ...given }, join(tempFolder(t), 'pictures')];
  await generate({ ...options, output: folder });
  const files = readdirSync(folder).map((name) => readFileSync(join(folder, name)));
  return { folder, files, images: await draw(options) };
}

test('fid and stats score pictures in memory as they do the same files', async (t) => {
  const [a, b] = [await everyForm(t, { count: 4 }), await everyForm(t, { count: 4, seed: 9 })];
  const score = async (a, b) => ({ ...(await fid({ ...SCORING, a, b, kid: true })), warnings: [] });
  const expected = await score(a.folder, b.folder);
  t.true(expected.fid > 0);
  t.deepEqual(await score(a.images, b.files), expected);
  const mixed = [imageAt(a.images, 0), new Uint8Array(a.files[1]).buffer, ...a.files.slice(2)];
  t.deepEqual(await score(mixed, b.images), expected);

  const saved = async (images) => {
    const { output } = await stats({ ...SCORING, images, output: join(tempFolder(t), 'stats.npz') });
    return (await fid({ a: output, b: b.folder })).fid;
  };
  t.is(await saved(a.images), expected.fid);
  t.is(await saved([...a.files, b.folder]), await saved([a.folder, b.folder]));
});

test("compare's reference may be in memory", async (t) => {
  const { folder, images } = await everyForm(t, { count: 3 });
  const options = { ...SCORING, model: tinyPipeline('dit'), recipes: ['rtn:w8a8'], count: 2, steps: 1 };
  const scores = async (reference) => (await compare({ ...options, reference })).results.map((row) => row.fid);
  const expected = await scores(folder);
  t.true(expected[0] > 0);
  t.deepEqual(await scores(images), expected);
});

test('an upscaler takes its inputs, references and calibration from memory', async (t) => {
  const model = packagePath('test', 'fixtures', 'upscale', 'edsr_x2.pt');
  const { folder, files, images } = await everyForm(t, { count: 2 });
  const newOutput = () => join(tempFolder(t), 'out');
  const contents = (path: string) => readdirSync(path).map((name) => readFileSync(join(path, name)));
  const { output: large } = await upscale({ model, images: folder, output: newOutput(), threads: 1 });
  const options = { model, recipe: QUICK_CROPS, threads: 1 };
  const enlarged = async (images, reference, calibration) => {
    const { output, psnr } = await upscale({ ...options, images, reference, calibration, output: newOutput() });
    return { psnr, files: contents(output) };
  };
  const expected = await enlarged(folder, large, folder);
  t.deepEqual(await enlarged(images, large, files), expected);
  t.deepEqual(await enlarged(folder, contents(large), images), expected);
  await t.throwsAsync(enlarged(files, files[0], folder), refusal(/^`reference` needs a picture for each of 2 inputs/));

  const saved = async (calibration) =>
    contents((await quantize({ ...options, calibration, output: newOutput() })).output);
  t.deepEqual(await saved(files), await saved(folder));
  t.notDeepEqual(await saved(files[0]), await saved(folder));
});

test('clips in memory are clips, and still pictures are not', async (t) => {
  const output = join(tempFolder(t), 'clip.gif');
  const options = { model: 'fashion-video', steps: 1, threads: 1 };
  await generate({ ...options, output });
  const clip = await draw(options);
  const read = async (input) => {
    const batches = [];
    for await (const batch of (await openImages(input, { clips: true })).batches(4)) batches.push(batch);
    return concatBatches(batches);
  };
  t.deepEqual(await read(clip), clip);
  t.deepEqual(await read(readFileSync(output)), await read(output));
  await t.throwsAsync(openPictures(clip, 'reference'), refusal(/^`reference`: it holds clips/));
  await t.throwsAsync(read(readFileSync(packagePath('test/fixtures/upscale/small.png'))), refusal(/still images/));
});

test('bytes keep all that their file holds', async (t) => {
  const folder = packagePath('test', 'fixtures', 'upscale', 'kinds');
  const paths = (await openPictures(folder)).names.map((name) => join(folder, name));
  const source = await openPictures(paths.map((path) => readFileSync(path)));
  for (const [at, path] of paths.entries()) t.deepEqual(await source.read(at), await decodePicture(path));
});

test('a bad picture is named by its option and its place', async (t) => {
  const good = { count: 2, height: 2, width: 2, channels: 1, pixels: new Uint8Array(8) };
  for (const [b, message] of [
    [[good, Buffer.from('text')], /^`b`\[1\]: not a valid PNG/],
    [[], /^`b` is an empty list/],
    [undefined, /^`b` must be a path, the bytes of a picture/],
    [{ images: good }, /^`b` must be a path/],
    [{ ...good, count: 3 }, /^`b` has 8 bytes of pixels, and its size needs 12/],
    [{ ...good, count: 1, channels: 2 }, /1 or 3 channels/],
    [imageAt(good, 0), /^`b`: statistics need at least 2 images/],
  ] as const) {
    await t.throwsAsync(fid({ ...SCORING, a: good, b: b as never }), refusal(message));
  }
});
