// A trained tiny autoencoder and a trained T5 encoder, in float.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { resolveHubModel } from '../../formats/hub.js';
import { decodePicture } from '../../formats/picture.js';
import { encode } from '../../models/text/encoder.js';
import { loadTextEncoder } from '../../models/text/load.js';
import { loadVae } from '../../models/vae/load.js';
import { tinyVaeSource } from '../../models/vae/tiny-files.js';
import { packagePath } from '../../paths.js';
import { channelsFirst, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { Tensor } from '../../tensor/tensor.js';
import { sumOf } from '../../tensor/values.js';
import { selectPipeline } from '../formats/hub-support.js';
import { assertMatches, recorded } from '../models/support.js';

const PUBLIC = process.env.DIFFQUANT_PUBLIC ?? packagePath('..', 'shared', 'public');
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

test("TAEF2's round trip on Set5 scores what its authors' code does", async (t) => {
  const files = ['encoder', 'decoder'].map((half) => join(PUBLIC, 'tiny-vae', `taef2_${half}.pth`));
  const vae = loadVae(tinyVaeSource('TAEF2', files));
  const scores: number[] = [];
  for (const name of readdirSync(join(PUBLIC, 'set5', 'HR')).sort()) {
    const image = await readCropped(join(PUBLIC, 'set5', 'HR', name), vae.scale);
    const [before, after] = scope(() => [toArray(image), toArray(vae.decode(vae.encode(image)))]);
    const squares = after.reduce((sum, value, at) => sum + (Math.max(-1, Math.min(1, value)) - before[at]) ** 2, 0);
    scores.push(10 * Math.log10((4 * after.length) / squares));
  }
  t.is(scores[0].toFixed(3), '33.597');
  t.is((sumOf(scores, (score) => score) / scores.length).toFixed(2), '31.14');
});

test("google/flan-t5-base's encoder matches transformers", async (t) => {
  const encoder = loadTextEncoder(await resolveHubModel('google/flan-t5-base', { select: selectPipeline }));
  const { ids, lengths, output } = recorded('flan-t5-base');
  const texts = [[...ids.data.subarray(0, lengths.data[0])], [...ids.data.subarray(lengths.data[0])]];
  const kept = (): Float32Array => toArray(encode(encoder, texts)).filter((_, at) => at % CHANNEL_STRIDE === 0);
  assertMatches(t, () => Tensor.of(kept(), output.shape), output);
});
