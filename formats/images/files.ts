import { readdirSync, realpathSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import pLimit from 'p-limit';
import { accessing, fileError, parsing } from '../file-errors.js';
import { InputFile } from '../input-file.js';
import { readZip, ZIP_MAGIC } from '../zip.js';
import { decodeAnimation } from './animation.js';
import { batchLength, CODEC_CONCURRENCY, concatBatches, type ImageBatch, type ImageSource, sameSize } from './batch.js';
import { type DecodeOptions, decodeImage } from './codec.js';

/** Also endings that we cannot decode: such an image must be named, not dropped as a stray file. */
const IMAGE_ENDING = /\.(png|jpe?g|jfif|webp|tiff?|gif|avif|bmp|p[bgnp]m|hei[cf]|jxl|jp2)$/i;

/** Bounds the decoded images that wait for a batch. */
const DECODE_WINDOW = 16;

export interface ReadOptions extends DecodeOptions {
  /** Whether an animated file is a clip. By default it is an image: its first frame. */
  readonly animations?: boolean;
  /** Whether everything is read as clips: each animated file, and the still images of each folder together. */
  readonly clips?: boolean;
}

export function isImageName(name: string): boolean {
  return IMAGE_ENDING.test(name);
}

/** Relative paths, sorted. Hidden entries, such as macOS's `._a.png` and notebook checkpoints, are left out. */
export function listImages(root: string): string[] {
  const names: string[] = [];
  const walk = (prefix: string, ancestors: string[]): void => {
    const folder = join(root, prefix);
    const realFolder = accessing(folder, 'read', () => realpathSync(folder));
    if (ancestors.includes(realFolder)) return;
    for (const entry of accessing(folder, 'read', () => readdirSync(folder, { withFileTypes: true }))) {
      if (entry.name.startsWith('.')) continue;
      const path = join(folder, entry.name);
      const target = entry.isSymbolicLink()
        ? accessing(path, 'read', () => statSync(path, { throwIfNoEntry: false }))
        : entry;
      if (target?.isDirectory()) walk(`${prefix}${entry.name}/`, [...ancestors, realFolder]);
      else if (isImageName(entry.name)) names.push(prefix + entry.name);
    }
  };
  walk('', []);
  return names.sort();
}

type Decode<Name = string> = (name: Name) => Promise<ImageBatch>;

async function* decodeInOrder<Name>(
  names: readonly Name[],
  decode: Decode<Name>,
  ahead: number,
): AsyncGenerator<ImageBatch> {
  const limit = pLimit(CODEC_CONCURRENCY);
  for (let start = 0; start < names.length; start += ahead) {
    const window = names.slice(start, start + ahead);
    // Settling all of them makes the error always name the first broken image.
    const results = await Promise.allSettled(window.map((name) => limit(decode, name)));
    for (const result of results) {
      if (result.status === 'rejected') throw result.reason;
      yield result.value;
    }
  }
}

export function decodingSource<Name>(names: readonly Name[], decode: Decode<Name>, options: ReadOptions): ImageSource {
  const ahead = options.animations || options.clips ? CODEC_CONCURRENCY : DECODE_WINDOW;
  return {
    count: names.length,
    async *batches(size) {
      const pending: ImageBatch[] = [];
      for await (const image of decodeInOrder(names, decode, ahead)) {
        if (pending.length > 0 && !sameSize(pending[0], image)) yield concatBatches(pending.splice(0));
        pending.push(image);
        if (pending.length === batchLength(image, size)) yield concatBatches(pending.splice(0));
      }
      if (pending.length > 0) yield concatBatches(pending);
    },
  };
}

type Read = (name: string) => Buffer;

/** By name, each clip's files: a GIF or WebP file alone, or the other images of one folder, numbered as people count. */
function groupClips(names: readonly string[]): Map<string, string[]> {
  const clips = new Map<string, string[]>();
  for (const name of names.toSorted(new Intl.Collator('en', { numeric: true }).compare)) {
    const clip = /\.(gif|webp)$/i.test(name) ? name : dirname(name);
    if (!clips.get(clip)?.push(name)) clips.set(clip, [name]);
  }
  return clips;
}

function filesSource(root: string, names: string[], read: Read, options: ReadOptions): ImageSource {
  const decoder = options.animations || options.clips ? decodeAnimation : decodeImage;
  const decode: Decode = (name) => decoder(join(root, name), () => read(name), options);
  if (!options.clips) return decodingSource(names, decode, options);
  const clips = groupClips(names);
  const decodeClip: Decode = async (clip) => {
    const parts: ImageBatch[] = [];
    for await (const part of decodeInOrder(clips.get(clip) ?? [], decode, DECODE_WINDOW)) parts.push(part);
    if (!parts.every((part) => sameSize(part, parts[0]))) {
      throw fileError(join(root, clip), 'its images differ in size, so they are not the frames of a clip');
    }
    return { ...concatBatches(parts), count: 1, frames: parts[0].frames ?? parts.length };
  };
  return { ...decodingSource([...clips.keys()], decodeClip, options), holdsClips: true };
}

export function wholeFile(path: string): Buffer {
  const file = new InputFile(path);
  return file.read(0, file.size);
}

export function imageFileSource(root: string, names: string[], options: ReadOptions = {}): ImageSource {
  return filesSource(root, names, (name) => wholeFile(join(root, name)), options);
}

/** The image files in a .zip, as clean-fid takes one. Undefined for any other file, or if it holds none. */
export function zippedFiles(path: string): { names: string[]; read: Read } | undefined {
  if (!/\.zip$/i.test(path)) return undefined;
  const file = new InputFile(path);
  if (!file.startsWith(ZIP_MAGIC)) return undefined;
  const entries = parsing(path, 'zip archive', () => readZip(file));
  // This also keeps out every name that climbs out of the archive with "..".
  const isHidden = (name: string): boolean => /(^|[\\/])\./.test(name.replace(/^\.\//, ''));
  const names = [...entries.keys()].filter((name) => isImageName(name) && !isHidden(name)).sort();
  if (names.length === 0) return undefined;
  return { names, read: (name) => entries.get(name)?.readVerified() ?? Buffer.alloc(0) };
}

export function zippedImages(path: string, options: ReadOptions): ImageSource | undefined {
  const zipped = zippedFiles(path);
  return zipped && filesSource(path, zipped.names, zipped.read, options);
}
