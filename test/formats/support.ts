import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import type { ExecutionContext } from 'ava';
import fc from 'fast-check';
import { UserError } from '../../errors.js';
import { encodeNpyHeader } from '../../formats/npy.js';
import {
  byteLength,
  type Dtype,
  type StoredTensor,
  storedArray,
  toFloat32,
} from '../../formats/weights/stored-tensor.js';
import { packagePath } from '../../paths.js';

/** What the fixtures' [2, 3] tensors hold. */
export const SIGNED = [-3, -2, -1, 0, 1, 2];
export const SEEDED = { seed: 1, numRuns: 40 };

export function fixture(name: string): string {
  return packagePath('test', 'fixtures', 'formats', name);
}

export function tempFolder(t: ExecutionContext): string {
  const folder = mkdtempSync(join(tmpdir(), 'diffquant é '));
  t.teardown(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function tempFile(t: ExecutionContext, name: string, data: string | Uint8Array): string {
  const path = join(tempFolder(t), name);
  writeFileSync(path, data);
  return path;
}

export function ramp(length: number): number[] {
  return Array.from({ length }, (_, i) => i);
}

export function valuesOf(tensor: StoredTensor | undefined): number[] | undefined {
  return tensor && Array.from(toFloat32(tensor));
}

export function contentsOf(tensors: ReadonlyMap<string, StoredTensor>): object {
  return Object.fromEntries(
    [...tensors].map(([name, { dtype, shape, bytes }]) => [name, { dtype, shape: [...shape], bytes: [...bytes()] }]),
  );
}

export function refusal(message: RegExp): { instanceOf: typeof UserError; message: RegExp } {
  return { instanceOf: UserError, message };
}

export function arbitraryTensors(dtypes: Dtype[]): fc.Arbitrary<Map<string, StoredTensor>> {
  const tensor = fc.tuple(fc.constantFrom(...dtypes), fc.array(fc.nat(4), { maxLength: 3 })).chain(([dtype, shape]) => {
    const length = byteLength({ dtype, shape });
    return fc.uint8Array({ minLength: length, maxLength: length }).map((bytes) => storedArray(dtype, bytes, shape));
  });
  return fc
    .array(fc.tuple(fc.stringMatching(/^[a-zé_][a-z0-9. ]{0,8}$/), tensor), { maxLength: 4 })
    .map((entries) => new Map(entries));
}

/** Damaged copies of a file must be read in full or refused in one line that names them. Cut ones must be refused. */
export async function checkCorruption(
  t: ExecutionContext,
  original: string,
  read: (path: string) => unknown,
  { cutsMayParse = false } = {},
): Promise<void> {
  const bytes = readFileSync(original);
  const path = join(tempFolder(t), basename(original));
  const isRefused = async (data: Uint8Array): Promise<boolean> => {
    writeFileSync(path, data);
    try {
      await read(path);
      return false;
    } catch (error) {
      if (error instanceof UserError && error.message.startsWith(path) && !error.message.includes('\n')) return true;
      throw error;
    }
  };
  const position = fc.noBias(fc.nat(bytes.length - 1));
  const edits = fc.array(fc.tuple(position, fc.nat(255)), { minLength: 1, maxLength: 4 });
  const property = fc.asyncProperty(position, edits, async (length, changes) => {
    const edited = Uint8Array.from(bytes);
    for (const [at, value] of changes) edited[at] = value;
    await isRefused(edited);
    return (await isRefused(bytes.subarray(0, length))) || cutsMayParse;
  });
  await t.notThrowsAsync(fc.assert(property, { ...SEEDED, numRuns: 100 }));
}

export function writeNpy(path: string, array: StoredTensor): void {
  writeFileSync(path, Buffer.concat([encodeNpyHeader(array), array.bytes()]));
}
