// For each stated limit, a command whose input is past it.
import { cpSync, readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { deflateSync, gzipSync } from 'node:zlib';
import CRC32 from 'crc-32';
import { packagePath } from '../../paths.js';

export interface OversizedInput {
  /** Writes the input into an empty folder, and gives the command's arguments. */
  prepare(folder: string): string[];
  readonly cause: RegExp;
}

const WEIGHTS = 'diffusion_pytorch_model';
const EDSR = packagePath('test', 'fixtures', 'upscale', 'edsr_x2.pt');
const DRAW = ['generate', '-o', 'out.npz'];

function words(...values: number[]): Buffer {
  return Buffer.from(Uint32Array.from(values).buffer).swap32();
}

function write(folder: string, name: string, data: string | Uint8Array, length?: number): string {
  const path = join(folder, name);
  writeFileSync(path, data);
  if (length) truncateSync(path, length);
  return path;
}

function safetensors(header: string, length = header.length): Buffer {
  return Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(length)).buffer), Buffer.from(header)]);
}

function modelWith(
  name: string,
  data: (original: string) => string | Uint8Array,
  length?: number,
): OversizedInput['prepare'] {
  return (folder) => {
    cpSync(packagePath('test', 'fixtures', 'pipelines', 'ddpm'), join(folder, 'model'), { recursive: true });
    write(folder, join('model', name), data(readFileSync(join(folder, 'model', name), 'utf8')), length);
    return [...DRAW, '-m', 'model'];
  };
}

function scoring(name: string, data: () => Uint8Array, length?: number): OversizedInput['prepare'] {
  return (folder) => ['stats', write(folder, name, data(), length), '--features', 'fashion', '-o', 'out.npz'];
}

function checkpoint(pickle: () => Buffer): OversizedInput['prepare'] {
  return (folder) => ['inspect', write(folder, 'edsr.pt', Buffer.concat([Buffer.of(0x80, 2), pickle()]))];
}

function png(side: number): Buffer {
  const chunk = (name: string, data: Buffer): Buffer => {
    const body = Buffer.concat([Buffer.from(name), data]);
    return Buffer.concat([words(data.length), body, words(CRC32.buf(body))]);
  };
  return Buffer.concat([
    Buffer.from('89504e470d0a1a0a', 'hex'),
    chunk('IHDR', Buffer.concat([words(side, side), Buffer.of(8, 2, 0, 0, 0)])),
    chunk('IDAT', deflateSync(Buffer.alloc(1000))),
    chunk('IEND', Buffer.alloc(0)),
  ]);
}

function changed(changes: object): (original: string) => string {
  return (original) => JSON.stringify({ ...JSON.parse(original), ...changes });
}

function manyTensors(count: number): Buffer {
  const entries = Array.from({ length: count }, (_, at) => `"${at}":{"dtype":"U8","shape":[0],"data_offsets":[0,0]}`);
  return safetensors(`{${entries.join()}}`);
}

function flags(...args: string[]): OversizedInput['prepare'] {
  return () => [...DRAW, ...args];
}

export const OVERSIZED_INPUTS: Record<string, OversizedInput> = {
  'a safetensors header of 2 GB': {
    prepare: modelWith(`${WEIGHTS}.safetensors`, () => safetensors('{', 2 ** 31), 2 ** 31 + 8),
    cause: /header claims/,
  },
  '100,001 tensors': {
    prepare: modelWith(`${WEIGHTS}.safetensors`, () => manyTensors(100_001)),
    cause: /100000 tensors/,
  },
  'a header nested 16 million deep': {
    prepare: modelWith(`${WEIGHTS}.safetensors`, () => safetensors('['.repeat(16e6))),
    cause: /nests more than/,
  },
  'a config of 2 GB': { prepare: modelWith('config.json', () => '{', 2 ** 31), cause: /too large/ },
  'a scheduler nested 16 million deep': {
    prepare: modelWith('scheduler_config.json', () => '['.repeat(16e6)),
    cause: /nests more than/,
  },
  'a billion blocks': {
    prepare: modelWith('config.json', changed({ layers_per_block: 1e9 })),
    cause: /layers_per_block/,
  },
  'a model of a million pixels a side': {
    prepare: modelWith('config.json', changed({ sample_size: 2 ** 20 })),
    cause: /height must be/,
  },
  'a billion training timesteps': {
    prepare: modelWith('scheduler_config.json', changed({ num_train_timesteps: 1e9 })),
    cause: /num_train_timesteps/,
  },
  'a pickle of 10 million operations': {
    prepare: checkpoint(() => Buffer.from(`]${'Na'.repeat(5e6)}`)),
    cause: /too many/,
  },
  'a pickle nested 10 million deep': { prepare: checkpoint(() => Buffer.alloc(1e7, '(')), cause: /too many/ },
  'an ONNX file of 4 million nodes': {
    prepare: (folder) => {
      const graph = Buffer.alloc(2 ** 23, Buffer.of(0x0a, 0));
      return [
        'inspect',
        write(folder, 'model.onnx', Buffer.concat([Buffer.of(0x42, 2, 0x10, 17, 0x3a, 0x80, 0x80, 0x80, 4), graph])),
      ];
    },
    cause: /fields/,
  },
  'an npy header of 2 GB': {
    prepare: scoring('images.npy', () => Buffer.from('934e554d5059020000000080', 'hex'), 2 ** 31 + 12),
    cause: /header/,
  },
  'an IDX file that claims a terabyte': {
    prepare: scoring('images-idx3-ubyte.gz', () => gzipSync(words(0x803, 2 ** 30, 32, 32))),
    cause: /needs \d+ bytes/,
  },
  'a picture of 100,000 pixels a side': {
    prepare: (folder) => ['upscale', write(folder, 'large.png', png(1e5)), '-m', EDSR, '-o', 'out'],
    cause: /pixel/,
  },
  'a billion steps': { prepare: flags('--steps', '1e9'), cause: /steps must be/ },
  'a trillion images': { prepare: flags('-n', '1e12'), cause: /number of images/ },
  'a million frames': { prepare: flags('-m', 'fashion-video', '--frames', '1e6'), cause: /number of frames/ },
  'a grid of a million images': {
    prepare: () => ['generate', '-n', '1e6', '-o', 'grid.png'],
    cause: /too large for png/,
  },
};
