import { appendFileSync, statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import fc from 'fast-check';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import {
  arbitraryTensors,
  checkCorruption,
  contentsOf,
  fixture,
  refusal,
  SEEDED,
  SIGNED,
  tempFile,
  tempFolder,
  valuesOf,
} from './support.js';

function withHeader(t: ExecutionContext, header: object, dataLength: number): string {
  const json = Buffer.from(JSON.stringify(header));
  const path = tempFile(
    t,
    'a.safetensors',
    Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json]),
  );
  truncateSync(path, statSync(path).size + dataLength);
  return path;
}

test('reads what the safetensors package wrote', (t) => {
  const { tensors, metadata } = readSafetensors(fixture('types.safetensors'));
  for (const dtype of ['F64', 'F32', 'F16', 'BF16', 'I64', 'I32', 'I16', 'I8']) {
    t.like(tensors.get(dtype), { dtype, shape: [2, 3] });
    t.deepEqual(valuesOf(tensors.get(dtype)), SIGNED);
  }
  t.deepEqual(valuesOf(tensors.get('halves')), [2 ** -24, 65504, -0, Infinity, NaN, 1 + 2 ** -10]);
  t.deepEqual(valuesOf(tensors.get('scalar')), [7]);
  t.deepEqual(valuesOf(tensors.get('empty')), []);
  t.deepEqual(metadata, { note: 'é' });
});

test('round-trips any tensors', (t) => {
  const path = join(tempFolder(t), 'a.safetensors');
  fc.assert(
    fc.property(arbitraryTensors(['F32', 'BF16', 'I8', 'I64', 'BOOL']), fc.string(), (tensors, note) => {
      writeSafetensors(path, tensors, { note });
      const read = readSafetensors(path);
      t.deepEqual([contentsOf(read.tensors), read.metadata], [contentsOf(tensors), { note }]);
    }),
    SEEDED,
  );
});

test('reads a tensor that lies past 4 GB', (t) => {
  const gap = 2 ** 32 + 1;
  const header = {
    hole: { dtype: 'U8', shape: [gap], data_offsets: [0, gap] },
    last: { dtype: 'F32', shape: [1], data_offsets: [gap, gap + 4] },
  };
  const path = withHeader(t, header, gap);
  appendFileSync(path, new Uint8Array(Float32Array.of(1.5).buffer));
  t.deepEqual(valuesOf(readSafetensors(path).tensors.get('last')), [1.5]);
});

test('refuses headers that lie', (t) => {
  const a = { dtype: 'F32', shape: [2], data_offsets: [0, 8] };
  t.throws(() => readSafetensors(withHeader(t, { a }, 4)), refusal(/truncated: 4 bytes/));
  t.throws(() => readSafetensors(withHeader(t, { a, b: a }, 8)), refusal(/overlaps/));
  t.throws(() => readSafetensors(withHeader(t, { a: { ...a, shape: [2 ** 40] } }, 8)), refusal(/is given 8/));
  t.throws(() => readSafetensors(withHeader(t, { a: { ...a, shape: [-1, -2] } }, 8)), refusal(/invalid shape/));
  t.throws(() => readSafetensors(withHeader(t, { a: { ...a, dtype: 'toString' } }, 8)), refusal(/unsupported type/));
  t.throws(() => readSafetensors(tempFile(t, 'a', Buffer.alloc(16, 0xff))), refusal(/header claims/));
});

test('notices a file that changes before its tensors are read', (t) => {
  const path = withHeader(t, { a: { dtype: 'U8', shape: [2], data_offsets: [0, 2] } }, 2);
  const { tensors } = readSafetensors(path);
  appendFileSync(path, 'x');
  t.throws(() => contentsOf(tensors), refusal(/changed/));
});

test('survives corruption', (t) =>
  checkCorruption(t, fixture('types.safetensors'), (path) => contentsOf(readSafetensors(path).tensors)));
