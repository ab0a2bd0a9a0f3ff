import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { loadTokenizer } from '../../formats/tokenizers/clip.js';
import { packagePath } from '../../paths.js';
import { refusal, tempFolder } from './support.js';

const EXPECTED: Record<string, { text: string; ids: number[]; truncated: boolean }[]> = JSON.parse(
  readFileSync(packagePath('test', 'fixtures', 'models', 'token-ids.json'), 'utf8'),
);

function tokenizerOf(pipeline: string): string {
  return packagePath('test', 'fixtures', 'pipelines', pipeline, 'tokenizer');
}

/** A copy of a pipeline's tokenizer with some files replaced, or with null removed. */
function edited(t: ExecutionContext, pipeline: string, files: Record<string, string | null>): string {
  const folder = tempFolder(t);
  cpSync(tokenizerOf(pipeline), folder, { recursive: true });
  for (const [name, text] of Object.entries(files)) {
    if (text === null) rmSync(join(folder, name));
    else writeFileSync(join(folder, name), text);
  }
  return folder;
}

function assertIds(t: ExecutionContext, folder: string, name: string): void {
  const tokenizer = loadTokenizer(folder);
  for (const { text, ...expected } of EXPECTED[name]) t.deepEqual(tokenizer.encode(text), expected, text);
}

for (const name of ['sd1', 'sd2', 'sd-turbo']) {
  test(`gives transformers' ids for ${name}`, (t) => assertIds(t, tokenizerOf(name), name));
}

test("gives transformers' ids when no file names the markers", (t) => {
  const files = { 'special_tokens_map.json': null, 'tokenizer_config.json': '{"model_max_length": 12}' };
  assertIds(t, edited(t, 'sd1', files), 'bare');
});

test('reads merges with Windows line ends', (t) => {
  const merges = readFileSync(join(tokenizerOf('sd1'), 'merges.txt'), 'utf8').replaceAll('\n', '\r\n');
  assertIds(t, edited(t, 'sd1', { 'merges.txt': merges }), 'sd1');
});

test('keeps an added token whole', (t) => {
  const { ids } = loadTokenizer(edited(t, 'sd1', { 'added_tokens.json': '{"<my-cat>": 565}' })).encode('<My-Cat>');
  t.deepEqual(ids.slice(1, 3), [565, ids[76]]);
});

test('a length that was never set means 77', (t) => {
  const folder = edited(t, 'sd1', { 'tokenizer_config.json': '{"model_max_length": 1000000000000000019884624838656}' });
  t.is(loadTokenizer(folder).encode('').ids.length, 77);
});

test('refuses what is not a whole CLIP tokenizer', (t) => {
  const refuses = (files: Record<string, string | null>, message: RegExp): unknown =>
    t.throws(() => loadTokenizer(edited(t, 'sd1', files)), refusal(message));
  refuses({ 'vocab.json': null }, /expected tokenizer\.json, or vocab\.json and merges\.txt/);
  refuses({ 'merges.txt': null }, /merges\.txt/);
  refuses({ 'merges.txt': 'a b\nc' }, /merges\.txt.*two tokens/);
  refuses({ 'vocab.json': '{"a": 0' }, /vocab\.json/);
  refuses({ 'vocab.json': '{"a": 0}' }, /has no "<\|startoftext\|>"/);
  refuses({ 'tokenizer_config.json': '{"tokenizer_class": "T5Tokenizer"}' }, /"tokenizer_class" is "T5Tokenizer"/);
});
