import test from 'ava';
import { openDinov2 } from '../../eval/extractors/dinov2.js';
import { extractFeatures } from '../../eval/statistics.js';
import { openImages } from '../../formats/images/source.js';
import { folderSource } from '../../formats/weights/source.js';
import { compare, fid, generate, stats } from '../../index.js';
import { Tensor } from '../../tensor/tensor.js';
import { refusal, tempFolder } from '../formats/support.js';
import { folderOf, largestError, modelOf, recorded } from '../models/support.js';
import '../pipelines/support.js';
import { assertNear, COLOUR, GREY } from './support.js';

const { colour, distance } = recorded('dinov2');

test('features match transformers on pictures that PIL resized', async (t) => {
  const extractor = openDinov2('tiny', folderSource(folderOf(t, modelOf('dinov2'))));
  const { value: images } = await (await openImages(COLOUR)).batches(7)[Symbol.asyncIterator]().next();
  const { pool } = await extractFeatures(extractor, images);
  t.true(largestError(Tensor.of(pool), colour.narrow(0, 0, 7)) < 1e-3);
});

test('the distance matches SciPy, also from saved statistics, which refuse another network', async (t) => {
  const [features, output] = [folderOf(t, modelOf('dinov2')), `${tempFolder(t)}/colour.npz`];
  await stats({ images: COLOUR, features, output });
  const result = await fid({ a: GREY, b: output, features });
  assertNear(t, result.fid, distance.data[0], 1e-3);
  t.like(result, { resize: 'pil', sfid: null });
  await t.throwsAsync(fid({ a: GREY, b: output, features: 'fashion' }), refusal(/cannot be compared/));
});

test('a network that is not DINOv2 is refused by the key that says so', async (t) => {
  for (const change of [{ model_type: 'vit' }, { use_swiglu_ffn: true }]) {
    const features = folderOf(t, modelOf('dinov2', change));
    await t.throwsAsync(fid({ a: GREY, b: COLOUR, features }), refusal(new RegExp(Object.keys(change)[0])));
  }
});

test('compare gives the cosine distance from the float pictures, with or without a reference', async (t) => {
  const [features, run] = [folderOf(t, modelOf('dinov2')), { count: 2, steps: 2 }];
  const extractor = openDinov2('tiny', folderSource(features));
  const unitFeatures = async (seed, recipe?) => {
    const { pool } = await extractFeatures(
      extractor,
      (await generate({ ...run, count: 1, seed, class: 3, recipe })).images,
    );
    return Array.from(pool, (value) => value / Math.hypot(...pool));
  };
  // Between unit vectors, it is half the squared distance.
  const distanceAt = async (seed) => {
    const [a, b] = [await unitFeatures(seed), await unitFeatures(seed, 'rtn:w3a8')];
    return Math.hypot(...a.map((value, at) => value - b[at])) ** 2 / 2;
  };
  const distances = [await distanceAt(0), await distanceAt(1)];
  t.true(distances[0] > 0 && distances[0] !== distances[1]);
  const options = { ...run, class: 3, recipes: ['rtn:w3a8'], features };
  const alone = await compare({ ...options, count: 1 });
  t.is(alone.results[0].perceptualDistance, null);
  assertNear(t, alone.results[1].perceptualDistance, distances[0], 1e-6);
  const { results } = await compare({ ...options, reference: GREY });
  assertNear(t, results[1].perceptualDistance, (distances[0] + distances[1]) / 2, 1e-6);
});
