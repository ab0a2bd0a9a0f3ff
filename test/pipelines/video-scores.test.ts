import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { bundledExtractorFor, bundledStatistics } from '../../eval/extractors/extractor.js';
import { Similarity } from '../../eval/similarity.js';
import { readStatistics } from '../../eval/statistics-file.js';
import { readJson } from '../../formats/files.js';
import { concatBatches, framesOf, type ImageBatch, imageAt } from '../../formats/images/batch.js';
import { openImageSink } from '../../formats/images/sink.js';
import { compare, fid, generate, stats } from '../../index.js';
import { packagePath } from '../../paths.js';
import { start } from '../cli/support.js';
import { assertNear, GREY as IMAGES } from '../eval/support.js';
import { refusal, tempFolder } from '../formats/support.js';
import { bundled, draw, hasOnnxRuntime, readImages } from './support.js';

const fixture = (name: string): string => packagePath('test', 'fixtures', 'eval', 'video', name);

/** What test/reference/video_metrics.py wrote. */
const REFERENCE = readJson(fixture('metrics.json')) as Record<'fvd' | 'fvdOfStart' | 'fid', number> & {
  halves: Record<'psnr' | 'ssim' | 'temporalPsnr', number>;
};
const [GREY, COLOUR, FREE, FIXED] = ['grey.npz', 'colour.npz', 'free.onnx', 'fixed-channels-last.onnx'].map(fixture);
/** With a quick extractor for the frames. */
const SCORING = { features: fixture('four-pixels.onnx'), threads: 1 };
const FVD = { ...SCORING, videoFeatures: FREE };

const hasRuntime = await hasOnnxRuntime();
const withRuntime = hasRuntime ? test.serial : test.skip;

function slice(clips: ImageBatch, first: number, end: number): ImageBatch {
  return concatBatches(Array.from({ length: end - first }, (_, at) => imageAt(clips, first + at)));
}

async function write(out: string, clips: ImageBatch): Promise<string> {
  const sink = openImageSink(out, clips);
  await sink.write(clips);
  await sink.finish();
  return out;
}

test("PSNR and SSIM over frames, and temporal PSNR, are scikit-image's", async (t) => {
  const clips = await readImages(COLOUR);
  const means = new Similarity().add(slice(clips, 0, 3), slice(clips, 3, 6)).means();
  for (const key of ['psnr', 'ssim', 'temporalPsnr'] as const) {
    assertNear(t, means[key] ?? null, REFERENCE.halves[key], 1e-9);
  }
});

test('temporal PSNR sees flicker, and not an error that holds still', (t) => {
  const clip = (...levels: number[]) => {
    return { count: 1, frames: levels.length, height: 1, width: 1, channels: 1, pixels: Uint8Array.from(levels) };
  };
  const [steady, flickering] = [clip(15, 25, 35), clip(15, 15, 35)].map((each) =>
    new Similarity().add(clip(10, 20, 30), each).means(),
  );
  t.deepEqual([steady.psnr, steady.temporalPsnr], [flickering.psnr, 100]);
  assertNear(t, flickering.temporalPsnr ?? null, 20 * Math.log10(255 / 10), 1e-12);
  t.false('temporalPsnr' in new Similarity().add(clip(1), clip(2)).means());
});

test.serial('FID of clips is over their frames, and its interval counts clips', async (t) => {
  assertNear(t, (await fid({ ...SCORING, features: 'fashion', a: GREY, b: COLOUR })).fid, REFERENCE.fid, 1e-4);
  const scores = await fid({ ...SCORING, a: GREY, b: COLOUR });
  t.like(scores, { fvd: null, counts: [42, 36], clips: [7, 6] });
  const frames = await write(join(tempFolder(t), 'frames.npz'), framesOf(await readImages(GREY)));
  const apart = await fid({ ...SCORING, a: frames, b: COLOUR });
  t.is(apart.fid, scores.fid);
  t.true(Number(apart.fidInterval?.[1]) < Number(scores.fidInterval?.[1]));
});

test.serial(
  'a folder of animations gives every frame against clips, and else first frames and a warning',
  async (t) => {
    const [folder, clips] = [tempFolder(t), await readImages(GREY)];
    for (const index of [0, 1]) await write(join(folder, `${index}.gif`), imageAt(clips, index));
    t.like(await fid({ ...SCORING, a: folder, b: COLOUR }), { counts: [12, 36], clips: [2, 6] });
    const { count, warnings } = await stats({ ...SCORING, images: folder, output: join(folder, 'stats.npz') });
    t.is(count, 2);
    t.regex(warnings[0], /only the first frame/);
  },
);

withRuntime("FVD is PyTorch's and SciPy's, in either layout", async (t) => {
  assertNear(t, (await fid({ ...FVD, a: GREY, b: COLOUR })).fvd, REFERENCE.fvd, 1e-5);
  const { fvd, warnings } = await fid({ ...SCORING, videoFeatures: FIXED, a: GREY, b: COLOUR });
  assertNear(t, fvd, REFERENCE.fvdOfStart, 1e-5);
  t.regex(warnings.join(), /only the first 4 frames/);
});

test('without onnxruntime-node, a 3-D network asks for it', async (t) => {
  const asModule = (source: string): string => `data:text/javascript,${encodeURIComponent(source)}`;
  const hide =
    "export const resolve = (name, context, next) => next(name.replace(/^onnxruntime-node$/, 'absent'), context)";
  const register = asModule(`import { register } from 'node:module'; register(${JSON.stringify(asModule(hide))})`);
  const args = ['fid', GREY, COLOUR, '--features', FVD.features, '--video-features', FREE];
  const { status, stderr } = await start(args, { NODE_OPTIONS: `--import=${register}` }).outcome;
  t.is(status, 1);
  t.regex(stderr, /Install onnxruntime-node/);
});

withRuntime('statistics of clips are saved and merged, and hold to their extractor and length', async (t) => {
  const [folder, clips] = [tempFolder(t), await readImages(GREY)];
  const [part, all] = ['part.npz', 'all.npz'].map((name) => join(folder, name));
  await stats({ ...FVD, images: await write(join(folder, 'a.npz'), slice(clips, 0, 4)), output: part });
  const merged = await stats({
    ...FVD,
    images: [part, await write(join(folder, 'b'), slice(clips, 4, 7))],
    output: all,
  });
  t.like(merged, { count: 42, clips: 7, videoExtractor: 'free.onnx' });
  assertNear(t, (await fid({ ...FVD, a: all, b: COLOUR })).fvd, REFERENCE.fvd, 1e-5);
  const short = await write(join(folder, 'short.npz'), { ...imageAt(clips, 0), count: 2, frames: 3 });
  await t.throwsAsync(fid({ ...FVD, a: all, b: short }), refusal(/3 frames, which FVD cannot compare with clips of 6/));
  await t.throwsAsync(fid({ ...FVD, videoFeatures: FIXED, a: short, b: short }), refusal(/at least 4 frames/));
  await t.throwsAsync(
    fid({ ...FVD, videoFeatures: FIXED, a: all, b: COLOUR }),
    refusal(/from the extractor free.onnx/),
  );
});

test.serial('what cannot give FVD is refused before any work', async (t) => {
  const quiet = { ...FVD, onProgress: () => t.fail() };
  const options = { ...quiet, a: GREY, b: COLOUR };
  await t.throwsAsync(fid({ ...options, b: IMAGES }), refusal(/it holds images/));
  await t.throwsAsync(
    fid({ ...options, b: bundled('fashion-video-test-stats.npz') }),
    refusal(/no statistics for FVD/),
  );
  await t.throwsAsync(
    fid({ ...options, videoFeatures: bundled('fashion-features.onnx') }),
    refusal(/\[N, C, T, H, W\]/),
  );
  await t.throwsAsync(fid({ ...options, features: FREE }), refusal(/as `videoFeatures`/));
  const recipes = ['rtn:w8a8'];
  await t.throwsAsync(compare({ ...quiet, recipes, reference: GREY }), refusal(/makes images, not clips/));
  await t.throwsAsync(compare({ ...quiet, recipes, model: 'fashion-video' }), refusal(/give `reference`/));
});

test.serial("a video model's comparison has the figures of generate and fid, from shards too", async (t) => {
  const folder = tempFolder(t);
  const [output, csv, state, clips] = ['a.html', 'a.csv', 'state', 'a.npz'].map((name) => join(folder, name));
  const sampling = { model: 'fashion-video', count: 3, frames: 4, steps: 1, threads: 1 };
  const scoring = { ...SCORING, ...(hasRuntime && { videoFeatures: FIXED }) };
  const recipe = { weightBits: 4, activationBits: 8, passes: [{ method: 'rtn' }], calibration: { steps: 1 } };
  const options = { ...sampling, ...scoring, recipes: [recipe], reference: COLOUR, state };
  await compare({ ...options, shard: '2/3' });
  const { results, resumed } = await compare({ ...options, fps: 5, output, csv });
  await generate({ ...sampling, recipe, output: clips });
  const scores = await fid({ ...scoring, a: clips, b: COLOUR });
  const similarity = new Similarity().add(await draw(sampling), await readImages(clips)).means();
  t.is(resumed, 2);
  t.like(results, [{ temporalPsnr: null }, { count: 3, fid: scores.fid, fvd: scores.fvd, ...similarity }]);
  t.regex(readFileSync(csv, 'utf8'), new RegExp(`,fvd,temporalPsnr,.*,${similarity.temporalPsnr},`, 's'));
  const html = readFileSync(output, 'utf8');
  t.is(html.match(/animation-duration: 0.8s; animation-timing-function: steps\(4\)"><img src="data:/g)?.length, 6);
  t.regex(html, /<th>Temporal PSNR/);
  t.notRegex(html, /<script|https?:|url\(/);
  await t.throwsAsync(compare({ ...options, frames: 6 }), refusal(/state.*frames/));
});

test('the statistics of fashion-video are those of its frames under the bundled extractor', (t) => {
  const statistics = readStatistics(bundledStatistics('fashion-video'));
  t.like(statistics, { count: 10_000, clips: 1250 });
  t.is(bundledExtractorFor(statistics?.extractor), 'fashion');
});
