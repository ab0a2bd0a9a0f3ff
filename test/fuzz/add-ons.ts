// A damaged LoRA or embedding must join its model in full, or be refused in one line. So must any weighted prompt.
import { readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { loadTokenizer } from '../../formats/tokenizers/clip.js';
import { byteLength } from '../../formats/weights/stored-tensor.js';
import { chunksOf } from '../../models/text/clip-chunks.js';
import { packagePath } from '../../paths.js';
import { Job } from '../../pipelines/job.js';
import { locateModel } from '../../pipelines/loading/model-files.js';
import { mutate, pick } from './mutate.js';
import { accepts, type Fuzzer, mutateSafetensors } from './parsers.js';

const FILES = [
  ['sd1', 'lora', 'peft/pytorch_lora_weights.safetensors'],
  ['sd1', 'lora', 'old.bin'],
  ['sdxl', 'lora', 'sdxl.safetensors'],
  ['flux', 'lora', 'flux.safetensors'],
  ['sd1', 'embedding', 'Sketchy.pt'],
  ['sdxl', 'embedding', 'inky.safetensors'],
];
const PIECES = [
  '(',
  ')',
  '[',
  ']',
  '\\',
  ':',
  ':1.3)',
  ':-.5)',
  ':0)',
  ':1e9)',
  ' BREAK ',
  'fox ',
  '<toy>',
  '狐',
  '\ud800',
];

const pipeline = (...path: string[]): string => packagePath('test', 'fixtures', 'pipelines', ...path);

export function addOnFuzzer(folder: string): Fuzzer {
  return (draw) => {
    const [model, option, name] = pick(draw, FILES);
    const [path, bytes] = [
      join(folder, basename(name)),
      readFileSync(packagePath('test', 'fixtures', 'add-ons', name)),
    ];
    writeFileSync(path, (name.endsWith('.safetensors') ? mutateSafetensors : mutate)(bytes, draw));
    return accepts(async () => {
      const { denoiser, components } = await locateModel(
        { model: pipeline(model), [option]: path },
        new Job({ threads: 1 }),
      );
      for (const source of [denoiser, components.text_encoder]) {
        for (const tensor of source.tensors().values()) {
          if (tensor.bytes().length !== byteLength(tensor))
            throw new Error('a tensor has other bytes than its shape says');
        }
      }
    });
  };
}

export function promptFuzzer(): Fuzzer {
  const tokenizer = loadTokenizer(pipeline('sd1', 'tokenizer'), new Map([['<toy>', [1, 2, 3]]]));
  const control = { warn() {}, async pause() {} };
  return (draw) =>
    accepts(() => {
      const prompt = Array.from({ length: draw(200) }, () => pick(draw, PIECES)).join('');
      for (const { ids, weights = ids } of chunksOf([tokenizer], prompt, { weightedPrompts: true }, control)[0]) {
        if (ids.length !== 77 || weights.length !== 77 || !weights.every(Number.isFinite)) throw new Error(prompt);
      }
    });
}
