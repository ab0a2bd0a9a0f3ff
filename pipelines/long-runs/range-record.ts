// The images of one range, as they lie on disk and travel through a queue. docs/formats.md describes the bytes.

import { z } from 'zod';
import { sha256Of } from '../../formats/digests.js';
import { fileError, parsing } from '../../formats/file-errors.js';
import { parseWith } from '../../formats/files.js';
import { bytesEach, type ImageBatch } from '../../formats/images/batch.js';
import type { Range } from '../sampling/sample-images.js';
import { rangeName } from './ranges.js';

const headerSchema = z.strictObject({
  first: z.int().min(0),
  end: z.int().min(1),
  frames: z.int().min(1).optional(),
  height: z.int().min(1),
  width: z.int().min(1),
  channels: z.int().min(1),
  seconds: z.number().min(0),
  sha256: z.string(),
});

export interface RangeRecord extends Range {
  readonly images: ImageBatch;
  /** The time spent sampling them. */
  readonly seconds: number;
}

export function encodeRange({ first, end, images, seconds }: RangeRecord): Buffer {
  const { frames, height, width, channels, pixels } = images;
  const header = { first, end, frames, height, width, channels, seconds, sha256: sha256Of(pixels) };
  return Buffer.concat([Buffer.from(`${JSON.stringify(header)}\n`), pixels]);
}

/** Refuses anything but the whole of `expected`. `origin` opens the error message. */
export function decodeRange(bytes: Buffer, expected: Range, origin: string): RangeRecord {
  const lineEnd = bytes.indexOf('\n');
  const json = parsing(origin, 'range of images', () => JSON.parse(bytes.toString('utf8', 0, lineEnd)));
  const { first, end, seconds, sha256, ...size } = parseWith(headerSchema, json, origin);
  if (first !== expected.first || end !== expected.end) {
    throw fileError(origin, `it holds images ${rangeName({ first, end })}, not ${rangeName(expected)}`);
  }
  const count = end - first;
  const pixels = new Uint8Array(bytes.subarray(lineEnd + 1));
  if (pixels.length !== count * bytesEach(size) || sha256Of(pixels) !== sha256) {
    throw fileError(origin, 'its pixels are damaged');
  }
  return { first, end, seconds, images: { count, ...size, pixels } };
}
