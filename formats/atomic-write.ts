import { randomBytes } from 'node:crypto';
import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readdirSync,
  realpathSync,
  renameSync,
  rmdirSync,
  rmSync,
  statSync,
  writeSync,
} from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { UserError } from '../errors.js';
import { accessing, explainSystemError, fileError } from './file-errors.js';
import { MAX_TRANSFER_BYTES } from './input-file.js';

/** An output under a temporary name, which takes its real name only when it is whole. */
export interface StagedOutput {
  readonly tempPath: string;
  commit(): void;
  discard(): void;
}

/** Follows a link, so that the rename replaces what it points to and stays on that file system. */
function finalPath(path: string): string {
  return existsSync(path) ? realpathSync(path) : resolve(path);
}

function checkCreatable(path: string): void {
  if (path === '') throw new UserError('The output path is empty');
  let parent = dirname(finalPath(path));
  while (!existsSync(parent) && parent !== dirname(parent)) parent = dirname(parent);
  if (!statSync(parent).isDirectory()) throw fileError(path, `cannot write it: ${parent} is a file, not a folder`);
  accessing(path, 'write', () => accessSync(parent, constants.W_OK));
}

/** Fails now if `path` could not be written later. An existing file may be replaced. */
export function checkOutputFile(path: string): void {
  checkCreatable(path);
  if (/[\\/]$/.test(path) || (existsSync(path) && !statSync(path).isFile())) {
    throw fileError(path, 'it is a folder or a device; give the name of a file');
  }
}

/** Fails now unless `path` is a missing or empty folder that could be written later. */
export function checkOutputFolder(path: string): void {
  checkCreatable(path);
  if (!existsSync(path)) return;
  if (!statSync(path).isDirectory()) throw fileError(path, 'it is a file; give a new or empty folder');
  const [first] = accessing(path, 'read', () => readdirSync(path));
  if (first !== undefined) throw fileError(path, `it already holds files ("${first}"); give a new or empty folder`);
  if (finalPath(path) === process.cwd()) {
    throw fileError(path, 'the current folder cannot be replaced by the output; name a folder inside it');
  }
}

function applyPrologue(path: string, beforeRename: (target: string) => void): StagedOutput {
  const target = finalPath(path);
  const tempName = `.${basename(target).slice(0, 48)}.${randomBytes(6).toString('hex')}.partial`;
  const tempPath = join(dirname(target), tempName);
  accessing(path, 'write', () => mkdirSync(dirname(target), { recursive: true }));
  return {
    tempPath,
    commit: () =>
      accessing(path, 'write', () => {
        beforeRename(target);
        renameSync(tempPath, target);
      }),
    discard: () => rmSync(tempPath, { recursive: true, force: true }),
  };
}

export function stageFile(path: string): StagedOutput {
  checkOutputFile(path);
  const staged = applyPrologue(path, () => {
    // Without this, a power cut can leave the new name on an empty file.
    const descriptor = openSync(staged.tempPath, 'r+');
    try {
      fsyncSync(descriptor);
    } finally {
      closeSync(descriptor);
    }
  });
  return staged;
}

export function stageFolder(path: string): StagedOutput {
  checkOutputFolder(path);
  // rmdir refuses a folder that has gained files in the meantime.
  const staged = applyPrologue(path, (target) => {
    if (existsSync(target)) rmdirSync(target);
  });
  accessing(path, 'write', () => mkdirSync(staged.tempPath));
  return staged;
}

function writeChunks(path: string, chunks: Iterable<Uint8Array>): void {
  const descriptor = openSync(path, 'wx');
  try {
    for (const chunk of chunks) {
      for (let done = 0; done < chunk.length; ) {
        done += writeSync(descriptor, chunk.subarray(done, done + MAX_TRANSFER_BYTES));
      }
    }
  } finally {
    closeSync(descriptor);
  }
}

/** Synchronous. Chunks from a generator are written one at a time. */
export function writeFileAtomic(path: string, data: string | Uint8Array | Iterable<Uint8Array>): void {
  const content = typeof data === 'string' ? Buffer.from(data) : data;
  const staged = stageFile(path);
  try {
    writeChunks(staged.tempPath, content instanceof Uint8Array ? [content] : content);
    staged.commit();
  } catch (error) {
    staged.discard();
    throw explainSystemError(path, 'write', error);
  }
}

export async function writeFolderAtomic<T>(path: string, fill: (tempDir: string) => Promise<T> | T): Promise<T> {
  const staged = stageFolder(path);
  try {
    const result = await fill(staged.tempPath);
    staged.commit();
    return result;
  } catch (error) {
    staged.discard();
    throw explainSystemError(path, 'write', error);
  }
}
