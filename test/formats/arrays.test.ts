import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import fc from 'fast-check';
import { readIdx } from '../../formats/idx.js';
import { readNpy } from '../../formats/npy.js';
import { readNpz, writeNpz } from '../../formats/npz.js';
import {
  arbitraryTensors,
  checkCorruption,
  contentsOf,
  fixture,
  ramp,
  refusal,
  SEEDED,
  SIGNED,
  tempFile,
  tempFolder,
  valuesOf,
  writeNpy,
} from './support.js';

test('reads a big-endian .npy in Fortran order', (t) => {
  const array = readNpy(fixture('fortran-big-endian.npy'));
  t.like(array, { dtype: 'F64', shape: [2, 3, 4] });
  t.deepEqual(valuesOf(array), ramp(24));
});

test('writes the bytes that numpy writes', (t) => {
  const path = join(tempFolder(t), 'a.npy');
  writeNpy(path, readNpy(fixture('images-fortran.npy')));
  t.deepEqual(readFileSync(path), readFileSync(fixture('images.npy')));
});

test('survives corruption of an .npy', (t) =>
  checkCorruption(t, fixture('fortran-big-endian.npy'), (path) => readNpy(path).bytes()));

for (const name of ['stored.npz', 'deflated.npz', 'zip64.npz']) {
  test(`reads the numeric arrays of ${name}`, (t) => {
    const values = Object.fromEntries([...readNpz(fixture(name))].map(([key, array]) => [key, valuesOf(array)]));
    t.deepEqual(values, { arr_0: ramp(90), mu: SIGNED, count: [7] });
  });

  test(`survives corruption of ${name}`, (t) => checkCorruption(t, fixture(name), (path) => contentsOf(readNpz(path))));
}

test('a changed value in an .npz fails its checksum', (t) => {
  const bytes = readFileSync(fixture('stored.npz'));
  bytes[bytes.indexOf(Uint8Array.from(ramp(90)))] = 1;
  t.throws(() => contentsOf(readNpz(tempFile(t, 'a.npz', bytes))), refusal(/checksum/));
});

test('round-trips any arrays', async (t) => {
  const path = join(tempFolder(t), 'a.npz');
  await fc.assert(
    fc.asyncProperty(arbitraryTensors(['F64', 'F32', 'F16', 'U8', 'I64']), async (arrays) => {
      await writeNpz(path, arrays);
      t.deepEqual(contentsOf(readNpz(path)), contentsOf(arrays));
    }),
    SEEDED,
  );
});

for (const name of ['images-idx3-ubyte', 'images-idx3-ubyte.gz']) {
  test(`reads ${name}`, async (t) => {
    const array = await readIdx(fixture(name));
    t.deepEqual([array.shape, valuesOf(array)], [[5, 2, 3], ramp(30)]);
  });

  test(`survives corruption of ${name}`, (t) => checkCorruption(t, fixture(name), readIdx));
}
