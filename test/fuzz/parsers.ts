// Each parser must read a damaged file in full, or refuse it in one line.
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { UserError } from '../../errors.js';
import { readIdx } from '../../formats/idx.js';
import { idxImages, npyImages, npzImages } from '../../formats/images/arrays.js';
import { readNpy } from '../../formats/npy.js';
import { readNpz } from '../../formats/npz.js';
import { readOnnx } from '../../formats/onnx.js';
import { loadT5Tokenizer } from '../../formats/tokenizers/t5.js';
import { readWeightFile } from '../../formats/weights/checkpoint.js';
import { readPytorch } from '../../formats/weights/pytorch.js';
import { readSafetensors } from '../../formats/weights/safetensors.js';
import { byteLength } from '../../formats/weights/stored-tensor.js';
import { packagePath } from '../../paths.js';
import { type Draw, mutate, pick } from './mutate.js';

/** Tries one case, and says whether it was accepted. It throws on a fault. */
export type Fuzzer = (draw: Draw) => Promise<boolean>;

function fixture(name: string): string {
  return packagePath('test', 'fixtures', name === 'spiece.model' ? 'pipelines/pixart/tokenizer' : 'formats', name);
}

function readAll(tensors): void {
  for (const tensor of tensors) {
    if (tensor.bytes().length !== byteLength(tensor)) throw new Error('a tensor has other bytes than its shape says');
  }
}

async function drain(source): Promise<void> {
  for await (const _ of source.batches(2));
}

/** The header's length is put right, or nearly every case would end at it. */
export function mutateSafetensors(bytes: Buffer, draw: Draw): Buffer {
  if (draw(4) === 0) return mutate(bytes, draw);
  const end = 8 + bytes.readUInt32LE();
  const [header, length] = [mutate(bytes.subarray(8, end), draw), Buffer.alloc(8)];
  length.writeUInt32LE(header.length);
  return Buffer.concat([length, header, bytes.subarray(end)]);
}

const READERS = {
  safetensors: {
    'types.safetensors': (path) => readAll(readSafetensors(path).tensors.values()),
    'fp8.safetensors': (path) => readAll(readWeightFile(path).values()),
  },
  sentencepiece: { 'spiece.model': (path) => loadT5Tokenizer(dirname(path), 20).encode('a red fox') },
  gguf: { 'blocks.gguf': (path) => readAll(readWeightFile(path).values()) },
  pickle: Object.fromEntries(
    ['legacy.pt', 'zip.pt', 'protocol4.pt', 'trainer.ckpt'].map((name) => [
      name,
      (path) => readAll(readPytorch(path).values()),
    ]),
  ),
  npy: {
    'fortran-big-endian.npy': (path) => readAll([readNpy(path)]),
    'images.npy': (path) => drain(npyImages(path)),
    'images-fortran.npy': (path) => drain(npyImages(path)),
    'stored.npz': (path) => readAll(readNpz(path).values()),
    'zip64.npz': (path) => readAll(readNpz(path).values()),
    'deflated.npz': (path) => drain(npzImages(path)),
  },
  idx: { 'images-idx3-ubyte': (path) => drain(idxImages(path)), 'images-idx3-ubyte.gz': readIdx },
  onnx: Object.fromEntries(
    ['inline.onnx', 'external.onnx'].map((name) => [
      name,
      (path) => readAll(readOnnx(path).graph.initializers.values()),
    ]),
  ),
};

export const PARSERS = Object.keys(READERS);

export async function accepts(work: () => unknown): Promise<boolean> {
  try {
    await work();
    return true;
  } catch (error) {
    if (error instanceof UserError && !error.message.includes('\n')) return false;
    throw error;
  }
}

/** The case at hand stays in `folder`. */
export function parserFuzzer(parser: string, folder: string): Fuzzer {
  const files = Object.entries(READERS[parser]).map(([name, read]) => ({
    path: join(folder, name),
    bytes: readFileSync(fixture(name)),
    read,
  }));
  copyFileSync(fixture('external.data'), join(folder, 'external.data'));
  return (draw) => {
    const { path, bytes, read } = pick(draw, files);
    writeFileSync(path, (parser === 'safetensors' ? mutateSafetensors : mutate)(bytes, draw));
    return accepts(() => read(path));
  };
}
