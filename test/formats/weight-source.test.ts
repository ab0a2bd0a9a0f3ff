import { join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import { readSafetensors, writeSafetensors } from '../../formats/weights/safetensors.js';
import { rowsOf, storedFloats, storedHalves, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { tempFolder } from './support.js';

test('a range of rows is that part of the whole, from a file or from memory', (t) => {
  const path = join(tempFolder(t), 'table.safetensors');
  const size = fc.integer({ min: 1, max: 9 });
  fc.assert(
    fc.property(size, size, fc.nat(8), fc.nat(9), fc.boolean(), (rows, width, start, length, half) => {
      const values = Float32Array.from({ length: rows * width }, (_, at) => at);
      const inMemory = (half ? storedHalves : storedFloats)(values, [rows, width]);
      writeSafetensors(path, new Map([['table', inMemory]]));
      const first = start % rows;
      const count = Math.min(length, rows - first);
      for (const stored of [inMemory, readSafetensors(path).tensors.get('table')])
        t.deepEqual(toFloat32(rowsOf(stored, first, count)), values.slice(first * width, (first + count) * width));
    }),
    { seed: 1, numRuns: 40 },
  );
});

test('a file’s rows are read without the rest', (t) => {
  const path = join(tempFolder(t), 'table.safetensors');
  writeSafetensors(path, new Map([['table', storedFloats(Float32Array.of(1, 2, 3, 4, 5, 6), [3, 2])]]));
  const table = { ...readSafetensors(path).tensors.get('table'), bytes: () => t.fail('the whole table was read') };
  t.deepEqual([...toFloat32(rowsOf(rowsOf(table, 1, 2), 1, 1))], [5, 6]);
  t.throws(() => rowsOf(table, 2, 2), { instanceOf: RangeError });
});
