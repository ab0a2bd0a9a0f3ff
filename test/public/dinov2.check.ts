// FD-DINOv2 with trained weights from the Hub, against transformers and SciPy (test/reference/dinov2.py).
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import test from 'ava';
import { extractFeatures } from '../../eval/statistics.js';
import { decodePicture } from '../../formats/images/picture.js';
import { fid, stats } from '../../index.js';
import { Job } from '../../pipelines/job.js';
import { locateDinov2 } from '../../pipelines/scoring/dinov2.js';
import { Tensor } from '../../tensor/tensor.js';
import { assertNear } from '../eval/support.js';
import { tempFolder } from '../formats/support.js';
import { largestError, recorded } from '../models/support.js';
import { PUBLIC } from './folder.js';

const FOLDER = join(PUBLIC, 'set5', 'HR');
const [MODEL, TILE] = ['facebook/dinov2-small', 64];
const { whole, distance } = recorded('dinov2-small');

const pictures = await Promise.all(
  readdirSync(FOLDER)
    .sort()
    .map(async (name) => {
      const { samples, height, width } = await decodePicture(join(FOLDER, name));
      return { count: 1, height, width, channels: 3, pixels: Uint8Array.from(samples) };
    }),
);

function tilesOf({ height, width, pixels }) {
  const [rows, columns] = [height, width].map((side) => Math.floor(side / TILE));
  const tiles = new Uint8Array(rows * columns * TILE * TILE * 3);
  for (let line = 0; line < rows * columns * TILE; line++) {
    const tile = Math.floor(line / TILE);
    const start = 3 * ((Math.floor(tile / columns) * TILE + (line % TILE)) * width + (tile % columns) * TILE);
    tiles.set(pixels.subarray(start, start + 3 * TILE), 3 * TILE * line);
  }
  return { count: rows * columns, height: TILE, width: TILE, channels: 3, pixels: tiles };
}

test.serial('features of photographs match transformers', async (t) => {
  const extractor = await locateDinov2(MODEL, undefined, new Job({}));
  for (const [index, picture] of pictures.entries()) {
    const { pool } = await extractFeatures(extractor, picture);
    const error = largestError(Tensor.of(pool), whole.narrow(0, index, 1));
    t.true(error < 2e-3, `${error}`);
  }
});

test.serial('the distance is within 1% of SciPy, and saved statistics name their network', async (t) => {
  const [first, ...others] = pictures.map(tilesOf);
  const output = join(tempFolder(t), 'others.npz');
  await stats({ images: others, features: MODEL, output });
  const result = await fid({ a: first, b: output });
  t.is(result.extractor, MODEL);
  t.log(`${result.fid} against ${distance.data[0]}`);
  assertNear(t, result.fid, distance.data[0], 0.01);
});
