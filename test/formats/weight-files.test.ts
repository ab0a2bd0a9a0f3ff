import { readFileSync, rmSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import fc from 'fast-check';
import { openWeights, prefersOnnx, usedFiles } from '../../formats/weights/checkpoint.js';
import { writeSafetensors } from '../../formats/weights/safetensors.js';
import { storedFloats } from '../../formats/weights/stored-tensor.js';
import { selectPipeline } from './hub-support.js';
import { fixture, refusal, SEEDED, tempFile, tempFolder } from './support.js';

const POINTER = `version https://git-lfs.github.com/spec/v1\noid sha256:${'0'.repeat(64)}\nsize 3438167540\n`;
const [PLAIN, HALF, BRAIN, NON_EMA] = ['', '.fp16', '.bf16', '.non_ema'].map((name) => `model${name}.safetensors`);
const INDEX = 'model.safetensors.index.json';
const [FIRST, SECOND] = [1, 2].map((n) => `model-0000${n}-of-00002.safetensors`);

/** A safetensors file holds one tensor, named as the file is. A name that ends in `?` is a Git LFS pointer. */
function folderOf(t: ExecutionContext, names: string[]): string {
  const folder = tempFolder(t);
  for (const name of ['config.json', ...names]) {
    const path = join(folder, name.replace('?', ''));
    if (name.endsWith('?')) writeFileSync(path, POINTER);
    else if (name === INDEX) writeFileSync(path, JSON.stringify({ weight_map: { [FIRST]: FIRST, [SECOND]: SECOND } }));
    else if (!name.endsWith('.safetensors')) writeFileSync(path, readFileSync(fixture('zip.pt')));
    else writeSafetensors(path, new Map([[name, storedFloats(new Float32Array(64), [64])]]));
  }
  return folder;
}

function select(names: string[]): string[] {
  const files = names.map((name) => ({ path: name.replace('?', ''), size: name.endsWith('?') ? POINTER.length : 999 }));
  return selectPipeline(files).sort();
}

function selectInFolder(names: string[]): string[] {
  return select(['config.json', ...names].map((name) => `unet/${name}`)).map((path) => path.replace('unet/', ''));
}

const CHOICES: [string, string[], string[]][] = [
  ['the higher precision', [HALF, BRAIN, 'pytorch_model.bin', NON_EMA], [PLAIN]],
  ['bf16 before other weights', [NON_EMA], [BRAIN]],
  ['the only variant', [], [NON_EMA]],
  ['a whole file before half the shards', [INDEX, FIRST], [HALF]],
  ['a whole file before shards without their index', [FIRST, SECOND], [HALF]],
  ['a whole file before shards with a pointer', [INDEX, FIRST, `${SECOND}?`], [HALF]],
  ['shards, without those of an older save', ['model-00001-of-00003.safetensors', HALF], [FIRST, SECOND, INDEX]],
  ['data before a pointer', [`${PLAIN}?`, `${HALF}?`], ['pytorch_model.bin']],
  ['weights before their exports', ['model.onnx', 'model.onnx_data', 'openvino_model.bin', 'a.msgpack'], [HALF]],
  ['ONNX before a pointer', [`${PLAIN}?`], ['model.onnx', 'model.onnx_data']],
  ["weights of any name before a trainer's state", ['optimizer.bin', 'rng_state_0.pth'], ['a.safetensors']],
  ['all of a quantized network', [], ['output.json', 'quantization.json', 'quantized.safetensors', 'remainder.onnx']],
];

for (const [name, others, best] of CHOICES) {
  test(`takes ${name}, in a folder and on the Hub`, (t) => {
    const names = [...others, ...best];
    const folder = folderOf(t, names);
    t.deepEqual(selectInFolder(names), ['config.json', ...best].sort());
    t.is(prefersOnnx(folder), best.includes('model.onnx'));
    if (best.includes('a.safetensors')) t.true(openWeights(folder).has('a.safetensors'));
    else t.deepEqual(usedFiles(folder), selectInFolder(names));
  });
}

test('a folder and the Hub agree on any mixture of files, and those are the files that open', (t) => {
  const names = fc.subarray([PLAIN, HALF, BRAIN, NON_EMA, FIRST, SECOND, 'model.onnx', 'lora.safetensors']);
  const property = fc.property(names, fc.nat(255), (chosen, pointers) => {
    const marked = chosen.map((name, i) => ((pointers >> i) & 1 ? `${name}?` : name));
    const all = [...marked, INDEX, 'model.other.safetensors'];
    const folder = folderOf(t, all);
    t.deepEqual(usedFiles(folder), selectInFolder(all));
    t.deepEqual(
      [...openWeights(folder).keys()],
      usedFiles(folder).filter((name) => !name.endsWith('.json')),
    );
  });
  fc.assert(property, SEEDED);
});

test('ONNX comes before weights that have no config', (t) => {
  const names = ['model.onnx', 'model.pt', PLAIN];
  const folder = folderOf(t, names);
  rmSync(join(folder, 'config.json'));
  t.true(prefersOnnx(folder));
  t.deepEqual(usedFiles(folder), names);
  t.deepEqual(select(names), ['model.onnx']);
});

test('a broken link, an empty file or a cut one gives way to another precision', (t) => {
  const damages = [
    (path: string) => truncateSync(path, 0),
    (path: string) => truncateSync(path, 200),
    (path: string) => [rmSync(path), symlinkSync('gone', path)],
    (path: string) => [rmSync(path), symlinkSync(PLAIN, path)],
  ];
  for (const damage of damages) {
    const folder = folderOf(t, [PLAIN, HALF]);
    damage(join(folder, PLAIN));
    t.deepEqual([...openWeights(folder).keys(), ...usedFiles(folder)], [HALF, 'config.json', HALF]);
  }
});

test('without usable weights, the error names what is wrong with the best', (t) => {
  t.throws(() => openWeights(folderOf(t, [`${PLAIN}?`, 'lora.safetensors'])), refusal(/model.safetensors: .*lfs pull/));
  t.throws(() => openWeights(folderOf(t, [INDEX, FIRST])), refusal(/00002-of-00002.safetensors: .*no such file/));
  const folder = folderOf(t, [PLAIN, NON_EMA]);
  truncateSync(join(folder, PLAIN), 200);
  t.throws(() => openWeights(folder), refusal(/model.safetensors: /));
  t.throws(() => selectInFolder([INDEX, FIRST]), refusal(/no weights in the diffusers layout in unet\//));
  t.throws(() => selectInFolder(['a.safetensors', 'b.safetensors']), refusal(/a.safetensors, b.safetensors/));
  t.throws(() => select(['v1-5-pruned.safetensors']), refusal(/no weights in the diffusers layout.*v1-5-pruned/));
});

test("a tokenizer's files are all used, but for pointers and hidden files", (t) => {
  const folder = join(tempFile(t, 'merges.txt', ''), '..');
  for (const name of ['spiece.model', '.DS_Store']) writeFileSync(join(folder, name), name[0] === '.' ? 'a' : POINTER);
  t.deepEqual(usedFiles(folder), ['merges.txt']);
});

test('only the named components come from the Hub', (t) => {
  const needed = [
    'model_index.json',
    'text_encoder/config.json',
    'text_encoder/pytorch_model.bin',
    'tokenizer/merges.txt',
    'tokenizer/vocab.json',
    'unet/diffusion_pytorch_model.safetensors',
    'vae/diffusion_pytorch_model.fp16.safetensors',
  ];
  const others = [
    'v1-5-pruned.safetensors',
    'v1-5.ckpt',
    'safety_checker/config.json',
    'safety_checker/model.safetensors.index.json',
    'unet/old/diffusion_pytorch_model.safetensors',
    'vae/diffusion_pytorch_model.safetensors.index.json',
  ];
  t.deepEqual(select([...others, ...needed]), needed);
  const flat = ['config.json', 'diffusion_pytorch_model.safetensors', 'model_index.json', 'scheduler_config.json'];
  t.deepEqual(select(['diffusion_pytorch_model.bin', 'modeling_ddpm.py', 'images/a.png', ...flat]), flat);
});
