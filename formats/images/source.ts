import { statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { accessing, fileError } from '../file-errors.js';
import { GZIP_MAGIC, IDX_MAGIC } from '../idx.js';
import { InputFile } from '../input-file.js';
import { NPY_MAGIC } from '../npy.js';
import { ZIP_MAGIC } from '../zip.js';
import { idxImages, npyImages, npzImages } from './arrays.js';
import type { ImageSource } from './batch.js';
import { imageFileSource, isImageName, listImages, type ReadOptions, zippedImages } from './files.js';
import { heldImages, type ImageInput, inputName, memorySource } from './in-memory.js';

export type { ImageSource } from './batch.js';

function openByKind(path: string, options: ReadOptions): ImageSource {
  if (accessing(path, 'read', () => statSync(path)).isDirectory()) {
    const names = listImages(path);
    if (names.length === 0)
      throw fileError(path, 'the folder holds no images (.png, .jpg, .webp, .tiff, .gif, .avif, .bmp, .ppm)');
    return imageFileSource(path, names, options);
  }
  if (isImageName(path)) return imageFileSource(dirname(path), [basename(path)], options);
  if (/\.(mp4|mov|webm|mkv|avi)$/i.test(path)) {
    throw fileError(
      path,
      'video files are not read; give an .npz of clips, or a folder of frames or of GIF or WebP files',
    );
  }
  const file = new InputFile(path);
  if (file.startsWith(ZIP_MAGIC)) return zippedImages(path, options) ?? npzImages(path);
  if (file.startsWith(NPY_MAGIC)) return npyImages(path);
  if (file.startsWith(IDX_MAGIC) || file.startsWith(GZIP_MAGIC)) return idxImages(path);
  throw fileError(path, 'expected a folder of images, an image, an .npz or .npy of uint8 images, or an IDX file');
}

/**
 * Opens a folder or a .zip of one, one image, an .npz or .npy, an IDX file, or pictures in memory, to be read a batch
 * at a time. An array with five axes gives clips. `option` is what messages call pictures in memory.
 */
export async function openImages(
  input: ImageInput,
  options: ReadOptions = {},
  option = 'images',
): Promise<ImageSource> {
  const name = inputName(input, option);
  const { count, holdsClips, batches } =
    typeof input === 'string' ? openByKind(input, options) : memorySource(heldImages(input, name), options);
  if (options.clips && !holdsClips) throw fileError(name, 'it holds images; an array of clips is [N,frames,H,W,C]');
  return {
    count,
    holdsClips,
    batches(size) {
      if (!Number.isInteger(size) || size < 1) throw new RangeError(`A batch cannot hold ${size} images`);
      return batches(size);
    },
  };
}
