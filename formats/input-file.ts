import { constants } from 'node:buffer';
import {
  closeSync,
  createReadStream,
  fstatSync,
  openSync,
  readSync,
  realpathSync,
  type Stats,
  statSync,
} from 'node:fs';
import { dirname, isAbsolute, join, relative, resolve, sep } from 'node:path';
import { Readable } from 'node:stream';
import { accessing, fileError } from './file-errors.js';
import { byteLength, type Dtype, type StoredTensor } from './weights/stored-tensor.js';

/** One system call moves less than 2 GB. */
export const MAX_TRANSFER_BYTES = 2 ** 30;

const PART_BYTES = 2 ** 23;
const LFS_POINTER = 'version https://git-lfs';

/** Bounds-checked random access to a file. It holds no descriptor, so lazy tensors need no closing. */
export class InputFile {
  readonly size: number;
  private readonly absolutePath: string;
  private readonly stats: Stats;

  constructor(readonly path: string) {
    this.absolutePath = resolve(path);
    this.stats = accessing(path, 'read', () => statSync(path));
    if (!this.stats.isFile()) {
      throw fileError(path, this.stats.isDirectory() ? 'it is a folder, not a file' : 'it is not a regular file');
    }
    this.size = this.stats.size;
    if (this.size < 1024 && this.startsWith(LFS_POINTER)) {
      throw fileError(path, 'it is a Git LFS pointer, not the data; run "git lfs pull"');
    }
  }

  startsWith(magic: string): boolean {
    return this.size >= magic.length && this.read(0, magic.length).toString('latin1') === magic;
  }

  checkRange(offset: number, length: number): void {
    if (!(offset >= 0 && length >= 0 && offset + length <= this.size)) {
      throw fileError(this.path, `truncated or corrupt: it has ${this.size} bytes, but needs ${length} at ${offset}`);
    }
  }

  /** The result starts at offset 0 of a buffer of its own, unless it is read `into` one. */
  read(offset: number, length: number, into?: Uint8Array): Buffer {
    this.checkRange(offset, length);
    if (length > constants.MAX_LENGTH) {
      throw fileError(this.path, `${length} bytes do not fit in one array of this Node.js; use a newer version`);
    }
    const bytes = into ? Buffer.from(into.buffer, into.byteOffset, length) : Buffer.allocUnsafeSlow(length);
    accessing(this.path, 'read', () => {
      const descriptor = openSync(this.absolutePath, 'r');
      try {
        const { size, mtimeMs } = fstatSync(descriptor);
        if (size !== this.size || mtimeMs !== this.stats.mtimeMs) throw this.changedError();
        for (let done = 0; done < length; ) {
          const part = bytes.subarray(done, done + MAX_TRANSFER_BYTES);
          const count = readSync(descriptor, part, 0, part.length, offset + done);
          if (count === 0) throw this.changedError();
          done += count;
        }
      } finally {
        closeSync(descriptor);
      }
    });
    return bytes;
  }

  /** The whole file, a part at a time. */
  *parts(): Generator<Buffer> {
    for (let at = 0; at < this.size; at += PART_BYTES) yield this.read(at, Math.min(PART_BYTES, this.size - at));
  }

  stream(offset = 0, length = this.size - offset): Readable {
    this.checkRange(offset, length);
    if (length === 0) return Readable.from([]);
    return createReadStream(this.absolutePath, { start: offset, end: offset + length - 1, highWaterMark: 2 ** 20 });
  }

  tensorAt(offset: number, dtype: Dtype, shape: readonly number[]): StoredTensor {
    const length = byteLength({ dtype, shape });
    this.checkRange(offset, length);
    const bytesAt = (start: number, count: number, into?: Uint8Array): Uint8Array => {
      const { buffer, byteOffset } = this.read(offset + start, count, into);
      return new Uint8Array(buffer, byteOffset, count);
    };
    return { dtype, shape, bytes: () => bytesAt(0, length), bytesAt };
  }

  private changedError(): Error {
    return fileError(this.path, 'it changed while it was in use');
  }
}

function isInside(folder: string, path: string): boolean {
  const route = relative(folder, path);
  return route.split(sep)[0] !== '..' && !isAbsolute(route);
}

/** A snapshot in the Hub's cache is made of links into the repository's `blobs/`, or the whole cache's. */
function hubBlobFolders(folder: string): string[] {
  const repository = /^(.*[\\/]models--[^\\/]+)[\\/]snapshots[\\/]/.exec(folder)?.[1];
  return repository ? [join(repository, 'blobs'), join(dirname(repository), 'blobs')] : [];
}

export function isPlainRelativePath(name: string): boolean {
  return name !== '' && !/^([\\/]|[a-z]:)|\0/i.test(name) && !name.split(/[\\/]/).includes('..');
}

/** The path of a file that `owner` names, which must not leave the owner's folder, by a link either. */
export function companionPath(owner: string, name: string): string {
  const leaves = (): Error => fileError(owner, `it refers to "${name}", which is outside its folder`);
  if (!isPlainRelativePath(name)) throw leaves();
  const path = join(dirname(owner), name);
  const target = accessing(path, 'read', () => realpathSync(path));
  const folder = realpathSync(dirname(owner));
  if (![folder, ...hubBlobFolders(folder)].some((allowed) => isInside(allowed, target))) throw leaves();
  return path;
}
