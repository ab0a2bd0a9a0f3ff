// A trained tiny autoencoder and a trained T5 encoder, in float and as `fast:w8a8` leaves them, and trained attention in 8 bits.

import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { Similarity } from '../../eval/similarity.js';
import { resolveHubModel } from '../../formats/hub.js';
import { decodePicture } from '../../formats/images/picture.js';
import { loadT5Tokenizer } from '../../formats/tokenizers/t5.js';
import { folderSource, type WeightSource } from '../../formats/weights/source.js';
import { generate } from '../../index.js';
import { encode } from '../../models/text/encoder.js';
import { loadTextEncoder } from '../../models/text/load.js';
import { loadVae } from '../../models/vae/load.js';
import { tinyVaeSource } from '../../models/vae/tiny-files.js';
import { quantizableDecoder, quantizableTextEncoder } from '../../pipelines/calibration/components.js';
import { type Quantizable, runRecipe } from '../../pipelines/calibration/driver.js';
import { Job } from '../../pipelines/job.js';
import { readPrompts } from '../../pipelines/sampling/prompts.js';
import { quantizedSource } from '../../quant/component.js';
import { componentRecipe, resolveRecipe } from '../../quant/recipes/recipe.js';
import { channelsFirst, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import { sumOf } from '../../tensor/values.js';
import { selectPipeline } from '../formats/hub-support.js';
import { assertMatches, recorded } from '../models/support.js';
import { PUBLIC } from './folder.js';

/** The reference holds one channel in this many. */
const CHANNEL_STRIDE = 8;

/** In [-1, 1], channels first, and cropped at the top left to whole latents. */
async function readCropped(path: string, multiple: number): Promise<Tensor> {
  const { samples, height, width } = await decodePicture(path);
  const whole = Tensor.of(
    Float32Array.from(samples, (value) => value / 127.5 - 1),
    [1, height, width, 3],
  );
  return channelsFirst(whole.narrow(1, 0, height - (height % multiple)).narrow(2, 0, width - (width % multiple)));
}

function readSet5(multiple: number): Promise<Tensor[]> {
  const folder = join(PUBLIC, 'set5', 'HR');
  return Promise.all(
    readdirSync(folder)
      .sort()
      .map((name) => readCropped(join(folder, name), multiple)),
  );
}

function psnr(a: Float32Array, b: Float32Array): number {
  const clamped = (value: number): number => Math.max(-1, Math.min(1, value));
  return (
    10 * Math.log10((4 * a.length) / a.reduce((sum, value, at) => sum + (clamped(value) - clamped(b[at])) ** 2, 0))
  );
}

function tinySource(): WeightSource {
  return tinyVaeSource(
    'TAEF2',
    ['encoder', 'decoder'].map((half) => join(PUBLIC, 'tiny-vae', `taef2_${half}.pth`)),
  );
}

function flanT5(): Promise<string> {
  return resolveHubModel('google/flan-t5-base', { select: selectPipeline });
}

async function fastComponent(source: WeightSource, target: Quantizable, role: 'decoder' | 'encoder') {
  const recipe = componentRecipe(resolveRecipe('fast:w8a8'), role);
  const quantization = await runRecipe(target, { recipe }, new Job({}));
  return quantizedSource(source, () => quantization);
}

test("TAEF2's round trip on Set5 scores what its authors' code does", async (t) => {
  const vae = loadVae(tinySource());
  const scores: number[] = [];
  for (const image of await readSet5(vae.scale)) {
    const [before, after] = scope(() => [toArray(image), toArray(vae.decode(vae.encode(image)))]);
    scores.push(psnr(before, after));
  }
  t.is(scores[0].toFixed(3), '33.597');
  t.is((sumOf(scores, (score) => score) / scores.length).toFixed(2), '31.14');
});

test("google/flan-t5-base's encoder matches transformers", async (t) => {
  const encoder = loadTextEncoder(await flanT5());
  const { ids, lengths, output } = recorded('flan-t5-base');
  const texts = [[...ids.data.subarray(0, lengths.data[0])], [...ids.data.subarray(lengths.data[0])]];
  const kept = (): Float32Array => toArray(encode(encoder, texts)).filter((_, at) => at % CHANNEL_STRIDE === 0);
  assertMatches(t, () => Tensor.of(kept(), output.shape), output);
});

test("TAEF2's decoder in 8 bits is 42 dB from float on Set5", async (t) => {
  const [source, float] = [tinySource(), loadVae(tinySource())];
  const rounded = loadVae(await fastComponent(source, quantizableDecoder(float, undefined), 'decoder'));
  const scores = (await readSet5(float.scale)).map((image) =>
    scope(() => {
      const latents = float.encode(image);
      return psnr(toArray(float.decode(latents)), toArray(rounded.decode(latents)));
    }),
  );
  const mean = sumOf(scores, (score) => score) / scores.length;
  t.log(`${mean.toFixed(1)} dB: ${scores.map((score) => score.toFixed(1))}`);
  t.true(mean >= 42 && mean < Infinity);
});

test("google/flan-t5-base's encoder in 8 bits is 33 dB from float", async (t) => {
  const source = folderSource(await flanT5());
  const rounded = loadTextEncoder(await fastComponent(source, quantizableTextEncoder(source, undefined), 'encoder'));
  const tokenizer = loadT5Tokenizer(source.origin, 512);
  const texts = readPrompts()
    .slice(0, 16)
    .map((prompt) => tokenizer.encode(prompt).ids);
  const [actual, expected] = [rounded, loadTextEncoder(source)].map((encoder) =>
    scope(() => toArray(encode(encoder, texts))),
  );
  const energy = (values: Float32Array): number => values.reduce((sum, value) => sum + value ** 2, 0);
  const decibels = 10 * Math.log10(energy(expected) / energy(actual.map((value, at) => value - expected[at])));
  t.log(`${decibels.toFixed(1)} dB`);
  t.true(decibels >= 33 && decibels < Infinity);
});

test('8-bit attention leaves fashion-dit above 50 dB at W8A8, and costs W4A8 under 0.3 dB', async (t) => {
  const run = { model: 'fashion-dit', count: 128, seed: 5000 };
  const float = (await generate(run)).images;
  const score = async (name: string, attentionBits: 8 | 32): Promise<number> => {
    const { images } = await generate({ ...run, recipe: { ...resolveRecipe(name), measure: false, attentionBits } });
    const { psnr } = new Similarity().add(float, images).means();
    t.log(`${name}, attention in ${attentionBits} bits: ${psnr.toFixed(2)} dB`);
    return psnr;
  };
  t.true((await score('w8a8', 8)) > 50);
  const cost = (await score('w4a8', 32)) - (await score('w4a8', 8));
  t.true(cost < 0.3 && cost !== 0);
});
