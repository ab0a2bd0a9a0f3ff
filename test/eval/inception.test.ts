import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import test from 'ava';
import { openExtractor } from '../../eval/extractors/extractor.js';
import { extractFeatures } from '../../eval/statistics.js';
import { readStatistics } from '../../eval/statistics-file.js';
import { openImages } from '../../formats/images/source.js';
import { readNpz } from '../../formats/npz.js';
import { readPytorch } from '../../formats/weights/pytorch.js';
import { storedFloats, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { fid, stats } from '../../index.js';
import { loadInception } from '../../models/inception.js';
import { refusal } from '../formats/support.js';
import '../pipelines/support.js';
import { EXPECTED, inceptionFixture, writeRandomInception } from './random-inception.js';
import { assertNear } from './support.js';

const [SAMPLES, REFERENCE] = ['samples', 'reference'].map(inceptionFixture);
const FEATURES = readNpz(inceptionFixture('features.npz'));
const folder = mkdtempSync(join(tmpdir(), 'diffquant-inception-'));
const inceptionWeights = join(folder, 'weights.pth');

test.before(() => writeRandomInception(inceptionWeights));
test.after.always(() => rmSync(folder, { recursive: true }));

/** As a share of the root mean square, so that a single wrong feature shows. */
function largestError(found: Float32Array, expected: Float32Array): number {
  const scale = Math.hypot(...expected) / Math.sqrt(expected.length);
  return expected.reduce((most, value, i) => Math.max(most, Math.abs(value - found[i])), 0) / scale;
}

for (const resize of ['pytorch-fid', 'clean-fid', 'adm'] as const) {
  test.serial(`features match the reference package with the ${resize} resize`, async (t) => {
    const extractor = openExtractor('inception', { inceptionWeights, resize });
    let index = 0;
    for await (const image of (await openImages(SAMPLES)).batches(1)) {
      const features = await extractFeatures(extractor, image);
      for (const kind of resize === 'adm' ? (['pool', 'spatial', 'logits'] as const) : (['pool'] as const)) {
        const stored = FEATURES.get(`${resize}.${kind}`) ?? t.fail();
        const expected = toFloat32(stored).subarray(index * stored.shape[1], (index + 1) * stored.shape[1]);
        t.true(expected.filter(Boolean).length > expected.length / 4, `${kind} is alive`);
        t.is(features[kind]?.length, expected.length);
        const error = largestError(features[kind] ?? t.fail(), expected);
        t.true(error < 1e-4, `${kind}: ${error}`);
      }
      if (++index === 2) break;
    }
  });
}

test('the features tell the resizes apart by far more than the tolerance', (t) => {
  const [a, b, c] = ['pytorch-fid', 'clean-fid', 'adm'].map((name) =>
    toFloat32(FEATURES.get(`${name}.pool`) ?? t.fail()),
  );
  t.true(Math.min(largestError(a, b), largestError(b, c), largestError(a, c)) > 1e-2);
});

test.serial('every metric of a mixed folder matches torch-fidelity, through saved statistics', async (t) => {
  const output = join(folder, 'samples.npz');
  await stats({ images: SAMPLES, output, inceptionWeights, resize: 'adm', keepFeatures: true });
  t.like(readStatistics(output)?.extractor, { name: 'inception', resize: 'adm' });
  const result = await fid({ a: output, b: REFERENCE, inceptionWeights, kid: true, precisionRecall: true });
  const { network } = EXPECTED;
  assertNear(t, result.fid, network.fid, 1e-3);
  assertNear(t, result.sfid, network.sfid, 1e-3);
  assertNear(t, result.inceptionScore?.mean ?? null, network.inceptionScore[0], 1e-3);
  assertNear(t, result.kid?.mean ?? null, network.kid[0], 1e-3);
  assertNear(t, result.precision, network.precision, 1e-3);
  assertNear(t, result.recall, network.recall, 1e-3);
  t.like(result, { extractor: 'inception', resize: 'adm', counts: [7, 5] });
  t.regex(result.warnings.join('\n'), /7 images are too few to compare with papers.*\n.*not the standard file/);
  await t.throwsAsync(fid({ a: output, b: REFERENCE }), refusal(/cannot be compared.*same `inceptionWeights`/));
  await t.throwsAsync(
    fid({ a: output, b: REFERENCE, inceptionWeights, resize: 'clean-fid' }),
    refusal(/adm resize.*clean-fid resize/),
  );
});

test.serial("by default, FID is pytorch-fid's", async (t) => {
  assertNear(t, (await fid({ a: SAMPLES, b: REFERENCE, inceptionWeights })).fid, EXPECTED.network.pytorchFid, 1e-3);
});

test("torchvision's Inception, and a file that lacks a tensor, are refused", (t) => {
  const tensors = readPytorch(inceptionWeights);
  tensors.delete('Mixed_6d.branch1x1.bn.bias');
  t.throws(() => loadInception('w.pth', tensors), refusal(/w.pth.*missing Mixed_6d.branch1x1.bn.bias/));
  tensors.set('fc.weight', storedFloats(new Float32Array(1000 * 2048), [1000, 2048]));
  t.throws(() => loadInception('w.pth', tensors), refusal(/1008 classes; torchvision/));
});
