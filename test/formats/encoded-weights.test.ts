import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import { readWeightFile } from '../../formats/weights/checkpoint.js';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { rowsOf, storedArray, storedFloats, storedLength, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { checkCorruption, contentsOf, fixture, refusal, SEEDED, tempFile, tempFolder } from './support.js';

const expected = readSafetensors(fixture('decoded.safetensors')).tensors;
// Adding 0 makes the two zeros one.
const valuesOf = (tensor) => [...toFloat32(tensor)].map((value) => value + 0);

for (const [name, count] of [
  ['blocks.gguf', 13],
  ['fp8.safetensors', 5],
] as const) {
  const tensors = readWeightFile(fixture(name));

  test(`${name} decodes to the bit as the gguf package or PyTorch does`, (t) => {
    t.is(tensors.size, count);
    for (const [key, tensor] of tensors) {
      t.deepEqual(tensor.shape, expected.get(key).shape, key);
      t.deepEqual(valuesOf(tensor), valuesOf(expected.get(key)), key);
    }
  });

  test(`any rows of ${name} are those of the whole, and keep their encoding`, (t) => {
    const property = fc.property(fc.constantFrom(...tensors.keys()), fc.nat(), fc.nat(), (key, a, b) => {
      const tensor = tensors.get(key);
      const first = a % tensor.shape[0];
      const length = 1 + (b % (tensor.shape[0] - first));
      const rows = rowsOf(tensor, first, length);
      t.deepEqual(valuesOf(rows), valuesOf(rowsOf(expected.get(key), first, length)));
      t.is(rows.encoding, tensor.encoding);
    });
    fc.assert(property, SEEDED);
  });

  test(`survives corruption of ${name}`, (t) =>
    checkCorruption(t, fixture(name), (path) => contentsOf(readWeightFile(path)), { cutsMayParse: true }));
}

test('a tensor knows its encoding and its size in the file, whatever the file is called', (t) => {
  const tensors = readWeightFile(tempFile(t, 'renamed.bin', readFileSync(fixture('blocks.gguf'))));
  t.deepEqual(tensors.get('Q4_0').encoding, { name: 'Q4_0', bits: 4.5 });
  t.is(storedLength(tensors.get('Q6_K')), 420);
  t.is(tensors.get('F16').encoding, undefined);
  t.is(
    readWeightFile(tempFile(t, 'a.ckpt', readFileSync(fixture('fp8.safetensors')))).get('e5m2').encoding.name,
    'FP8',
  );
});

test('a GGUF that cannot be read says why', (t) => {
  const original = readFileSync(fixture('blocks.gguf'));
  const entry = original.indexOf('Q4_1') + 4;
  const edited = (at: number, value: number): string => {
    const bytes = Buffer.from(original);
    bytes.writeUInt32LE(value, at);
    return tempFile(t, 'a.gguf', bytes);
  };
  for (const [at, value, message] of [
    [4, 1, /version is 1/],
    [4, 3 << 24, /big-endian/],
    [8, 2 ** 31, /claims 2147483648 tensors/],
    [24, 2 ** 30, /bytes in a name/],
    [entry + 4, 2 ** 31, /truncated/],
    [entry + 4, 33, /not whole blocks/],
    [entry + 20, 23, /"Q4_1" is in IQ4_XS, which is not read; get a copy in Q4_0/],
    [entry + 24, 0, /overlaps/],
  ] as const) {
    t.throws(() => readWeightFile(edited(at, value)), refusal(message));
  }
  t.throws(() => readWeightFile(tempFile(t, 'a.gguf', original.subarray(0, 2000))), refusal(/truncated/));
  t.throws(() => readWeightFile(tempFile(t, 'a.gguf', Buffer.from('<!DOCTYPE html>'))), refusal(/web page/));
});

test("other quantizers' files, and scales that do not fit, are refused by name", (t) => {
  const path = join(tempFolder(t), 'a.safetensors');
  const bytes = (dtype) => storedArray(dtype, new Uint8Array(8), [4, 2]);
  const floats = (count) => storedFloats(new Float32Array(count), [count]);
  for (const [tensors, message] of [
    [{ 'a.weight': bytes('U8'), 'a.weight.absmax': floats(1) }, /bitsandbytes/],
    [{ 'a.weight': bytes('U8'), 'a.weight_scale': floats(1), 'a.weight_scale_2': floats(1) }, /NVFP4/],
    [{ 'a.weight': bytes('I8'), 'a.weight_scale': floats(1) }, /scaled integers/],
    [{ 'a.weight': bytes('F8_E4M3'), 'a.weight_scale': bytes('U8') }, /MXFP8/],
    [{ 'a.weight': bytes('F8_E4M3'), 'a.weight_scale': floats(3) }, /do not tile/],
  ] as const) {
    writeSafetensors(path, new Map(Object.entries(tensors)));
    t.throws(() => readWeightFile(path), refusal(message));
  }
});

test("a trainer's objects beside the weights are skipped", (t) => {
  t.deepEqual(valuesOf(readWeightFile(fixture('trainer.ckpt')).get('state_dict.layer.weight')), [0, 1, 2, 3, 4, 5]);
});
