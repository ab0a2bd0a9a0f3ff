import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { openWeights } from '../../formats/weights/checkpoint.js';
import { readPytorch } from '../../formats/weights/pytorch.js';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { storedFloats } from '../../formats/weights/stored-tensor.js';
import { checkCorruption, contentsOf, fixture, refusal, SIGNED, tempFile, tempFolder, valuesOf } from './support.js';

function save(folder: string, file: string, key: string): void {
  writeSafetensors(join(folder, file), new Map([[key, storedFloats(Float32Array.of(1), [1])]]));
}

for (const name of ['zip.pt', 'protocol4.pt', 'legacy.pt']) {
  test(`reads ${name}, which torch wrote`, (t) => {
    const tensors = readPytorch(fixture(name));
    for (const dtype of ['F64', 'F32', 'F16', 'BF16', 'I64', 'I32', 'I16', 'I8']) {
      t.like(tensors.get(dtype), { dtype, shape: [2, 3] });
      t.deepEqual(valuesOf(tensors.get(dtype)), SIGNED);
    }
    t.deepEqual(valuesOf(tensors.get('views.transposed')), [0, 4, 8, 1, 5, 9, 2, 6, 10, 3, 7, 11]);
    t.deepEqual(valuesOf(tensors.get('views.window')), [5, 6, 9, 10]);
    t.deepEqual(valuesOf(tensors.get('views.expanded')), [0, 1, 0, 1]);
    t.deepEqual(valuesOf(tensors.get('list.0')), [7]);
    t.deepEqual(valuesOf(tensors.get('norm.weight')), [1, 1]);
    t.deepEqual(valuesOf(tensors.get('empty')), []);
    t.is(tensors.size, 15);
  });

  test(`survives corruption of ${name}`, (t) =>
    checkCorruption(t, fixture(name), (path) => contentsOf(readPytorch(path))));
}

test('refuses any other global by name', (t) => {
  t.throws(() => readPytorch(fixture('foreign-global.pt')), refusal(/refused.*"fractions.Fraction"/));
  for (const pickle of ['cmath\nsqrt\n.', '\x8c\x04math\x8c\x04sqrt\x93.', '(imath\nsqrt\n.']) {
    t.throws(() => readPytorch(tempFile(t, 'a.pt', Buffer.from(pickle, 'latin1'))), refusal(/"math.sqrt"/));
  }
});

test('refuses a shape that overruns its storage, and a pickle that contains itself', (t) => {
  const legacy = readFileSync(fixture('legacy.pt'), 'latin1');
  const lying = tempFile(
    t,
    'a.pt',
    Buffer.from(legacy.replace('K\x02K\x03\x86', 'J\xff\xff\xff\x7fK\x03\x86'), 'latin1'),
  );
  t.throws(() => readPytorch(lying), refusal(/does not fit its storage/));
  const magic = legacy.slice(0, 15);
  const cyclic = tempFile(t, 'a.pt', Buffer.from(`${magic}N.N.]q\x00h\x00a.].`, 'latin1'));
  t.throws(() => readPytorch(cyclic), refusal(/nests too deep/));
});

test('opens the best weights in a folder, or the variant asked for', (t) => {
  const folder = tempFolder(t);
  copyFileSync(fixture('zip.pt'), join(folder, 'diffusion_pytorch_model.bin'));
  save(folder, 'diffusion_pytorch_model.non_ema.safetensors', 'non_ema');
  t.true(openWeights(folder).has('norm.weight'));
  save(folder, 'diffusion_pytorch_model.fp16.safetensors', 'fp16');
  t.true(openWeights(folder).has('fp16'));
  save(folder, 'diffusion_pytorch_model.safetensors', 'plain');
  t.true(openWeights(folder).has('plain'));
  t.true(openWeights(folder, { variant: 'fp16' }).has('fp16'));
  t.throws(
    () => openWeights(folder, { variant: 'bf16' }),
    refusal(/no "bf16" weights.*found diffusion_pytorch_model.bin/),
  );
});

test('takes weights of any name only when there is no doubt', (t) => {
  const folder = tempFolder(t);
  t.throws(() => openWeights(folder), refusal(/empty/));
  save(folder, 'a.safetensors', 'a');
  t.true(openWeights(folder).has('a'));
  save(folder, 'b.safetensors', 'b');
  t.throws(() => openWeights(folder), refusal(/found a.safetensors, b.safetensors/));
});

test('joins shards, and refuses one that is outside, wrong or missing', (t) => {
  const folder = tempFolder(t);
  const [a, b] = [1, 2].map((n) => `model.fp16-0000${n}-of-00002.safetensors`);
  save(folder, a, 'a');
  save(folder, b, 'b');
  const open = (map: object): string[] => {
    writeFileSync(join(folder, 'model.safetensors.index.fp16.json'), JSON.stringify({ weight_map: map }));
    return [...openWeights(folder).keys()];
  };
  t.deepEqual(open({ a, b }), ['a', 'b']);
  t.throws(() => open({ a: `../${a}` }), refusal(/outside its folder/));
  t.throws(() => open({ a: b }), refusal(/does not hold it/));
  rmSync(join(folder, b));
  t.throws(() => open({ a, b }), refusal(/00002-of-00002.safetensors: .*no such file/));
});
