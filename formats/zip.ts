import { pipeline, type Readable } from 'node:stream';
import { constants, createInflateRaw, inflateRawSync } from 'node:zlib';
import crc32 from 'crc-32';
import type { InputFile } from './input-file.js';

// Zip libraries read asynchronously or from memory, and stored tensors need synchronous reads of a byte range.

export const ZIP_MAGIC = 'PK\x03\x04';

const END_RECORD = { magic: 'PK\x05\x06', bytes: 22 };
const ZIP64_LOCATOR = { magic: 'PK\x06\x07', bytes: 20 };
const ZIP64_END_RECORD = { magic: 'PK\x06\x06', bytes: 56 };
const DIRECTORY_RECORD = { magic: 'PK\x01\x02', bytes: 46 };
const LOCAL_RECORD = { magic: ZIP_MAGIC, bytes: 30 };
const MAX_COMMENT_BYTES = 0xffff;
const MAX_DIRECTORY_BYTES = 2 ** 24;
const SEE_ZIP64_FIELD = 0xffffffff;
const STORED = 0;
const DEFLATED = 8;
export const MAX_DEFLATE_RATIO = 1032;

interface EntryRecord {
  name: string;
  method: number;
  checksum: number;
  size: number;
  packedSize: number;
  headerOffset: number;
}

function hasMagic(bytes: Buffer, magic: string): boolean {
  return bytes.toString('latin1', 0, magic.length) === magic;
}

function readRecord(file: InputFile, offset: number, { magic, bytes }: typeof END_RECORD): Buffer {
  const record = file.read(offset, bytes);
  if (!hasMagic(record, magic)) throw new Error(`its zip structure is corrupt at byte ${offset}`);
  return record;
}

export class ZipEntry {
  readonly name: string;
  readonly size: number;
  private readonly dataOffset: number;

  constructor(
    private readonly file: InputFile,
    private readonly record: EntryRecord,
  ) {
    const { name, method, size, packedSize, headerOffset } = record;
    if (method !== STORED && method !== DEFLATED)
      throw new Error(`"${name}" uses the unsupported compression ${method}`);
    if (method === STORED ? size !== packedSize : size > packedSize * MAX_DEFLATE_RATIO) {
      throw new Error(`"${name}" claims ${size} bytes, but takes ${packedSize} in the archive`);
    }
    const local = readRecord(file, headerOffset, LOCAL_RECORD);
    this.name = name;
    this.size = size;
    this.dataOffset = headerOffset + LOCAL_RECORD.bytes + local.readUInt16LE(26) + local.readUInt16LE(28);
    file.checkRange(this.dataOffset, packedSize);
  }

  /** A range of the contents, at offset 0 of a buffer of its own. */
  read(offset = 0, length = this.size - offset): Buffer {
    if (this.record.method === STORED) return this.file.read(this.dataOffset + offset, length);
    const packed = this.file.read(this.dataOffset, this.record.packedSize);
    const contents = inflateRawSync(packed, { maxOutputLength: Math.max(1, this.size) });
    if (contents.length !== this.size) throw this.corruptError();
    return Buffer.from(new Uint8Array(contents.subarray(offset, offset + length)).buffer);
  }

  /** Up to `length` bytes from the start, without inflating the rest. */
  head(length: number): Buffer {
    if (this.record.method === STORED) return this.read(0, Math.min(length, this.size));
    const packed = this.file.read(this.dataOffset, Math.min(length + 1024, this.record.packedSize));
    return inflateRawSync(packed, { finishFlush: constants.Z_SYNC_FLUSH }).subarray(0, length);
  }

  readVerified(): Buffer {
    const contents = this.read();
    if (crc32.buf(contents) !== this.record.checksum) throw this.corruptError();
    return contents;
  }

  /** Throws after the last chunk if the checksum is wrong. */
  async *chunks(): AsyncGenerator<Buffer> {
    let stream: Readable = this.file.stream(this.dataOffset, this.record.packedSize);
    // A failure destroys the last stream, and so reaches the loop below.
    if (this.record.method === DEFLATED) stream = pipeline(stream, createInflateRaw({ chunkSize: 2 ** 18 }), () => {});
    let checksum = 0;
    for await (const chunk of stream) {
      checksum = crc32.buf(chunk, checksum);
      yield chunk;
    }
    if (checksum !== this.record.checksum) throw this.corruptError();
  }

  private corruptError(): Error {
    return new Error(`"${this.name}" is corrupt: its size or checksum is wrong`);
  }
}

function readDirectory(file: InputFile): Buffer {
  const tailOffset = Math.max(0, file.size - END_RECORD.bytes - MAX_COMMENT_BYTES);
  const found = file.read(tailOffset, file.size - tailOffset).lastIndexOf(END_RECORD.magic, undefined, 'latin1');
  if (found < 0) throw new Error('it has no zip directory, and may be truncated');
  const end = readRecord(file, tailOffset + found, END_RECORD);
  let length = end.readUInt32LE(12);
  let offset = end.readUInt32LE(16);
  const locatorOffset = tailOffset + found - ZIP64_LOCATOR.bytes;
  const locator = locatorOffset >= 0 && file.read(locatorOffset, ZIP64_LOCATOR.bytes);
  if (locator && hasMagic(locator, ZIP64_LOCATOR.magic)) {
    const end64 = readRecord(file, Number(locator.readBigUInt64LE(8)), ZIP64_END_RECORD);
    length = Number(end64.readBigUInt64LE(40));
    offset = Number(end64.readBigUInt64LE(48));
  }
  if (length > MAX_DIRECTORY_BYTES) throw new Error(`its zip directory claims ${length} bytes`);
  return file.read(offset, length);
}

function applyZip64Field(record: EntryRecord, extra: Buffer): void {
  for (let at = 0; at + 4 <= extra.length; at += 4 + extra.readUInt16LE(at + 2)) {
    if (extra.readUInt16LE(at) !== 1) continue;
    const wide = (['size', 'packedSize', 'headerOffset'] as const).filter((key) => record[key] === SEE_ZIP64_FIELD);
    for (const [i, key] of wide.entries()) record[key] = Number(extra.readBigUInt64LE(at + 4 + 8 * i));
  }
}

export function readZip(file: InputFile): Map<string, ZipEntry> {
  const entries = new Map<string, ZipEntry>();
  for (let rest = readDirectory(file); rest.length > 0; ) {
    if (rest.length < DIRECTORY_RECORD.bytes || !hasMagic(rest, DIRECTORY_RECORD.magic)) {
      throw new Error('its zip directory is corrupt');
    }
    const nameEnd = DIRECTORY_RECORD.bytes + rest.readUInt16LE(28);
    const extraEnd = nameEnd + rest.readUInt16LE(30);
    const record: EntryRecord = {
      name: rest.toString('utf8', DIRECTORY_RECORD.bytes, nameEnd),
      method: rest.readUInt16LE(10),
      checksum: rest.readInt32LE(16),
      packedSize: rest.readUInt32LE(20),
      size: rest.readUInt32LE(24),
      headerOffset: rest.readUInt32LE(42),
    };
    if (rest.readUInt16LE(8) & 1) throw new Error(`"${record.name}" is encrypted`);
    applyZip64Field(record, rest.subarray(nameEnd, extraEnd));
    entries.set(record.name, new ZipEntry(file, record));
    rest = rest.subarray(extraEnd + rest.readUInt16LE(32));
  }
  return entries;
}
