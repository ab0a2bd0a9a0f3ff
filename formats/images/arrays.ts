import { ChunkReader } from '../chunk-reader.js';
import { explainParseError, fileError } from '../file-errors.js';
import { type IdxFile, openIdx } from '../idx.js';
import { InputFile } from '../input-file.js';
import { type NpyHeader, readNpy, readNpyHeader } from '../npy.js';
import { readNpz } from '../npz.js';
import type { StoredTensor } from '../weights/stored-tensor.js';
import { batchLength, bytesEach, type ImageSource, MAX_IMAGE_PIXELS } from './batch.js';

/** Row-major bytes, which start `dataOffset` bytes into `chunks`. */
type ByteArrayStream = Pick<IdxFile, 'shape' | 'dataOffset' | 'chunks'>;

function dropAlpha(rgba: Uint8Array): Uint8Array {
  const rgb = new Uint8Array((rgba.length / 4) * 3);
  for (let i = 0; i < rgb.length; i++) rgb[i] = rgba[i + Math.floor(i / 3)];
  return rgb;
}

function arraySource(path: string, { shape, dataOffset, chunks }: ByteArrayStream): ImageSource {
  const [total, frames] = shape;
  const holdsClips = shape.length === 5;
  const [height, width, channels = 1] = shape.slice(holdsClips ? 2 : 1);
  if (shape.length < 3 || shape.length > 5 || ![1, 3, 4].includes(channels)) {
    const expected = holdsClips ? 'clips must be [N,frames,H,W,C]' : 'images must be [N,H,W], or [N,H,W,C]';
    throw fileError(path, `its shape is [${shape}]; ${expected} with 1, 3 or 4 channels`);
  }
  const each = { ...(holdsClips && { frames }), height, width, channels };
  if (shape.includes(0)) throw fileError(path, `it holds no images: its shape is [${shape}]`);
  if (bytesEach(each) / channels > MAX_IMAGE_PIXELS) {
    throw fileError(path, `its ${holdsClips ? 'clips' : 'images'} have over ${MAX_IMAGE_PIXELS} pixels each`);
  }
  return {
    count: total,
    holdsClips,
    async *batches(wanted) {
      const size = batchLength(each, wanted);
      const reader = new ChunkReader(chunks());
      try {
        await reader.read(dataOffset);
        for (let start = 0; start < total; start += size) {
          const count = Math.min(size, total - start);
          const data = await reader.read(count * bytesEach(each));
          if (start + count === total) await reader.expectEnd();
          yield { count, ...each, channels: Math.min(channels, 3), pixels: channels === 4 ? dropAlpha(data) : data };
        }
      } catch (error) {
        throw explainParseError(path, 'array of images', error);
      } finally {
        await reader.close();
      }
    },
  };
}

function numpySource(
  path: string,
  header: NpyHeader,
  array: StoredTensor,
  chunks: ByteArrayStream['chunks'],
): ImageSource {
  const { dtype, shape, dataOffset, fortranOrder } = header;
  if (dtype !== 'U8') throw fileError(path, `its values are ${dtype}; images must be uint8, from 0 to 255`);
  if (!fortranOrder) return arraySource(path, { shape, dataOffset, chunks });
  // Fortran order spreads every image over the whole file, so it cannot be streamed.
  return arraySource(path, {
    shape,
    dataOffset: 0,
    async *chunks() {
      yield array.bytes();
    },
  });
}

export function npyImages(path: string): ImageSource {
  const file = new InputFile(path);
  return numpySource(path, readNpyHeader(file), readNpy(path), () => file.stream());
}

/** Takes `arr_0`, as the ADM evaluator does, or else the only array that could be images. */
export function npzImages(path: string): ImageSource {
  const arrays = readNpz(path);
  const candidates = [...arrays.values()].filter(({ shape }) => shape.length >= 3);
  const array = arrays.get('arr_0') ?? (candidates.length === 1 ? candidates[0] : undefined);
  if (!array) {
    const found = [...arrays].map(([name, { shape }]) => `${name} [${shape}]`).join(', ') || 'no numeric arrays';
    throw fileError(path, `expected images in "arr_0"; found ${found}`);
  }
  return numpySource(path, array.header, array, () => array.entry.chunks());
}

export function idxImages(path: string): ImageSource {
  return arraySource(path, openIdx(path));
}
