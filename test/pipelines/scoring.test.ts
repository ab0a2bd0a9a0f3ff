import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { readStatistics } from '../../eval/statistics-file.js';
import { readNpz, writeNpz } from '../../formats/npz.js';
import { type OnnxModel, type OnnxNode, readOnnx, writeOnnx } from '../../formats/onnx.js';
import { type StoredTensor, storedArray, storedBytes } from '../../formats/weights/stored-tensor.js';
import { fid, stats } from '../../index.js';
import { assertNear, COLOUR, GREY, REFERENCE } from '../eval/support.js';
import { refusal, tempFolder } from '../formats/support.js';
import { bundled, hasOnnxRuntime } from './support.js';

const TEST_SET = bundled('fashion-test-stats.npz');

async function editedStatistics(
  t: ExecutionContext,
  edit: (arrays: Map<string, StoredTensor>) => void,
): Promise<string> {
  const arrays = new Map<string, StoredTensor>(readNpz(TEST_SET));
  edit(arrays);
  const path = join(tempFolder(t), 'edited.npz');
  await writeNpz(path, arrays);
  return path;
}

function withRecord(t: ExecutionContext, from: string, to: string): Promise<string> {
  return editedStatistics(t, (arrays) => {
    const record = Buffer.from(
      Buffer.from(arrays.get('diffquant')?.bytes() ?? [])
        .toString()
        .replace(from, to),
    );
    arrays.set('diffquant', storedBytes(record, [record.length]));
  });
}

function editedExtractor(t: ExecutionContext, edit: (model: OnnxModel) => void): string {
  const model = readOnnx(bundled('fashion-features.onnx'));
  edit(model);
  const path = join(tempFolder(t), 'own.onnx');
  writeOnnx(path, model);
  return path;
}

function node(opType: string, inputs: string[], output: string): OnnxNode {
  return { name: output, opType, domain: '', inputs, outputs: [output], attributes: {} };
}

test('FID and sFID match ONNX Runtime and SciPy, with a warning about so few images', async (t) => {
  const result = await fid({ a: GREY, b: COLOUR, features: 'fashion' });
  assertNear(t, result.fid, REFERENCE.extractor.fid, 1e-4);
  assertNear(t, result.sfid, REFERENCE.extractor.sfid, 1e-4);
  t.like(result, { extractor: 'fashion', counts: [12, 9] });
  t.regex(result.warnings[1], /9 images are too few for 343 feature dimensions/);
});

test('statistics stand in for their images, and bring their extractor along', async (t) => {
  const [a, b] = ['a.npz', 'b.npz'].map((name) => join(tempFolder(t), name));
  t.like(await stats({ images: GREY, output: a, features: 'fashion' }), {
    count: 12,
    dimensions: 128,
    spatialDimensions: 343,
  });
  await stats({ images: COLOUR, output: b, features: bundled('fashion-features.onnx') });
  const { warnings: _, ...expected } = await fid({ a: GREY, b: COLOUR, features: 'fashion' });
  t.like(await fid({ a, b }), expected);
  t.like(await fid({ a: GREY, b }), expected);
});

test('an unknown extractor or resize is refused', async (t) => {
  await t.throwsAsync(fid({ a: GREY, b: COLOUR, resize: 'lanczos' as never }), refusal(/"lanczos".*clean-fid, adm/));
  await t.throwsAsync(fid({ a: GREY, b: COLOUR, features: 'fashoin' }), refusal(/Unknown extractor "fashoin"/));
});

test('statistics of another extractor, resize or format version are refused', async (t) => {
  const features = editedExtractor(t, (model) => model.graph.outputs.pop());
  await t.throwsAsync(
    fid({ a: GREY, b: TEST_SET, features }),
    refusal(/extractor fashion .* cannot be compared with own.onnx/),
  );
  const bicubic = await withRecord(t, 'bilinear', 'bicubic');
  await t.throwsAsync(fid({ a: TEST_SET, b: bicubic }), refusal(/bicubic resize.*bilinear resize/));
  await t.throwsAsync(fid({ a: GREY, b: bicubic }), refusal(/bicubic resize.*bilinear resize/));
  const future = await withRecord(t, '"version":1', '"version":2');
  await t.throwsAsync(fid({ a: TEST_SET, b: future }), refusal(/format version 2.*update/));
});

test("another tool's statistics load with a warning", async (t) => {
  const b = await editedStatistics(t, (arrays) => {
    for (const name of ['diffquant', 'mu_s', 'sigma_s']) arrays.delete(name);
  });
  const result = await fid({ a: TEST_SET, b });
  t.true(result.fid < 1e-6);
  t.like(result, { sfid: null, counts: [10000, null] });
  t.regex(result.warnings.join(), /edited.npz does not record its extractor/);
  await t.throwsAsync(fid({ a: GREY, b }), refusal(/edited.npz: it has 128 features and Inception has 2048/));
});

test('damaged statistics are refused by name', async (t) => {
  const withMean = (values: number[]): Promise<string> =>
    editedStatistics(t, (arrays) => arrays.set('mu', storedArray('F64', Float64Array.from(values), [values.length])));
  await t.throwsAsync(fid({ a: TEST_SET, b: await withMean([1, 2]) }), refusal(/edited.npz: statistics need mu/));
  await t.throwsAsync(fid({ a: TEST_SET, b: await withMean(Array(128).fill(Number.NaN)) }), refusal(/holds a NaN/));
  const cut = join(tempFolder(t), 'cut.npz');
  writeFileSync(cut, readFileSync(TEST_SET).subarray(0, 5000));
  await t.throwsAsync(fid({ a: TEST_SET, b: cut }), refusal(/cut.npz: not a valid/));
});

test('stats does not write over its images', async (t) => {
  const images = join(tempFolder(t), 'images.npz');
  copyFileSync(GREY, images);
  await t.throwsAsync(stats({ images, output: images, features: 'fashion' }), refusal(/would replace the images/));
});

test('an extractor may fix its batch size, and may have one output of any name', async (t) => {
  const features = editedExtractor(t, ({ graph }) => {
    graph.inputs[0].dims = [5, 1, 28, 28];
    graph.nodes.push(node('Identity', ['pool'], 'embedding'));
    graph.outputs = [{ name: 'embedding', dtype: 'F32', dims: [5, 128] }];
  });
  const result = await fid({ a: GREY, b: COLOUR, features });
  assertNear(t, result.fid, REFERENCE.extractor.fid, 1e-4);
  t.like(result, { sfid: null, extractor: 'own.onnx' });
});

test('an extractor that our runner refuses runs on onnxruntime-node, or says to install it', async (t) => {
  // The features follow a ReLU, so a Shrink by 0 changes nothing.
  const features = editedExtractor(t, ({ graph }) => {
    graph.nodes.push({ ...node('Shrink', ['pool'], 'shrunk'), attributes: { lambd: { type: 'float', value: 0 } } });
    graph.outputs = [{ name: 'shrunk', dtype: 'F32', dims: ['batch', 128] }];
  });
  const installed = await hasOnnxRuntime();
  const scoring = fid({ a: GREY, b: COLOUR, features });
  if (installed) assertNear(t, (await scoring).fid, REFERENCE.extractor.fid, 1e-4);
  else await t.throwsAsync(scoring, refusal(/Shrink.*onnxruntime-node/));
});

test('statistics of version 1 load', async (t) => {
  const a = join(dirname(GREY), 'statistics-v1.npz');
  t.like(readStatistics(a, { keepFeatures: true }), {
    count: 4,
    extractor: { name: 'tiny.onnx', resize: 'adm' },
    pool: { mean: Float64Array.of(1, 2), covariance: { data: Float64Array.of(4 / 3, 0, 0, 16 / 3) } },
    spatial: { mean: Float64Array.of(2.5), covariance: { data: Float64Array.of(3) } },
    features: Float32Array.of(0, 0, 2, 0, 0, 4, 2, 4),
  });
  assertNear(t, (await fid({ a, b: a })).inceptionScore?.mean ?? null, 2, 1e-9);
});

test('stats merges images and statistics, and refuses what would miscount', async (t) => {
  const [shard, direct, output] = ['shard', 'direct', 'merged'].map((name) => join(tempFolder(t), `${name}.npz`));
  await stats({ images: GREY, output: shard, features: 'fashion', resize: 'clean-fid' });
  await stats({ images: [COLOUR, GREY], output: direct, features: 'fashion', resize: 'clean-fid' });
  t.like(await stats({ images: [shard, COLOUR], output }), { count: 21, extractor: 'fashion' });
  const result = await fid({ a: output, b: direct });
  t.true(result.fid < 1e-6 && result.resize === 'clean-fid');
  await t.throwsAsync(stats({ images: [shard, shard], output }), refusal(/given twice/));
  await t.throwsAsync(stats({ images: [shard, output], output }), refusal(/would replace the input/));
  await t.throwsAsync(stats({ images: [shard, TEST_SET], output }), refusal(/bilinear resize.*clean-fid resize/));
  const foreign = await editedStatistics(t, (arrays) => arrays.delete('diffquant'));
  await t.throwsAsync(stats({ images: [COLOUR, foreign], output }), refusal(/edited.npz does not record its number/));
});

test("KID, precision and recall take clean-fid's features, or the images in an ADM reference file", async (t) => {
  const [saved, clean, adm] = ['saved', 'clean', 'adm'].map((name) => join(tempFolder(t), `${name}.npz`));
  await stats({ images: COLOUR, output: saved, features: 'fashion', keepFeatures: true });
  const arrays = [...readNpz(saved)];
  await writeNpz(clean, new Map(arrays.filter(([name]) => name === 'feats')));
  await writeNpz(adm, new Map([...readNpz(COLOUR), ...arrays.filter(([name]) => /^(mu|sigma)/.test(name))]));
  const options = { a: GREY, features: 'fashion', kid: true, precisionRecall: true };
  const { fid: distance, kid, precision, recall } = await fid({ ...options, b: COLOUR });
  t.truthy(kid?.mean);
  for (const b of [clean, adm]) t.like(await fid({ ...options, b }), { fid: distance, kid, precision, recall });
  await t.throwsAsync(fid({ ...options, b: TEST_SET }), refusal(/test-stats.npz: KID.*`keepFeatures`/));
});
