// The images and the cheap extractor that bench/fid/compare.ts measures with.
import { linkSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { writeNpz } from '../../formats/npz.js';
import { type OnnxNode, readOnnx, writeOnnx } from '../../formats/onnx.js';
import { storedFloats } from '../../formats/weights/stored-tensor.js';
import { packagePath } from '../../paths.js';
import { Generator } from '../../tensor/random.js';

const TILES = 8;
/** 50,000 images of this side take 4.6 GB. */
const ARRAY_SIDE = 176;

function randomBytes(random: Generator, length: number): Uint8Array {
  return Uint8Array.from(random.uniform(length), (value) => 256 * value);
}

/** Smooth random pictures, as PNG files. */
export async function writeFolder(folder: string, count: number, side: number, seed: number): Promise<string> {
  const random = new Generator(seed);
  mkdirSync(folder);
  for (let i = 0; i < count; i++) {
    const tiles = sharp(randomBytes(random, 3 * TILES ** 2), { raw: { width: TILES, height: TILES, channels: 3 } });
    writeFileSync(join(folder, `${i}.png`), await tiles.resize(side, side).png().toBuffer());
  }
  return folder;
}

export function repeatFolder(source: string, folder: string, times: number): string {
  mkdirSync(folder);
  for (const name of readdirSync(source)) {
    for (let copy = 0; copy < times; copy++) linkSync(join(source, name), join(folder, `${copy}-${name}`));
  }
  return folder;
}

/** Each image is another window on one run of noise. */
export async function writeArray(path: string, count: number): Promise<string> {
  const imageBytes = 3 * ARRAY_SIDE ** 2;
  const noise = randomBytes(new Generator(0), imageBytes + count);
  async function* chunks(): AsyncGenerator<Uint8Array> {
    for (let i = 0; i < count; i++) yield noise.subarray(i, i + imageBytes);
  }
  const shape = [count, ARRAY_SIDE, ARRAY_SIDE, 3];
  await writeNpz(path, new Map([['arr_0', { dtype: 'U8', shape, chunks: chunks() }]]));
  return path;
}

/** One random layer on 8×8 pixels, with as many features as Inception has. */
export function writeCheapExtractor(path: string): string {
  const model = readOnnx(packagePath('assets', 'fashion-features.onnx'));
  const [{ graph }, inputs, random] = [model, 3 * TILES ** 2, new Generator(0)];
  const node = (opType: string, sources: string[], output: string): OnnxNode => {
    return { name: output, opType, domain: '', inputs: sources, outputs: [output], attributes: {} };
  };
  graph.inputs = [{ name: 'images', dtype: 'F32', dims: ['batch', 3, TILES, TILES] }];
  [graph.nodes, graph.outputs, graph.initializers] = [[node('Flatten', ['images'], 'pixels')], [], new Map()];
  for (const [name, width] of Object.entries({ pool: 2048, spatial: 2023 })) {
    graph.initializers.set(`${name}.weight`, storedFloats(random.normal(inputs * width), [inputs, width]));
    graph.nodes.push(node('MatMul', ['pixels', `${name}.weight`], `${name}.sum`), node('Relu', [`${name}.sum`], name));
    graph.outputs.push({ name, dtype: 'F32', dims: ['batch', width] });
  }
  writeOnnx(path, model);
  return path;
}
