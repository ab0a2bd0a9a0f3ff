import { cpSync, existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test, { type ExecutionContext } from 'ava';
import { readJson } from '../../formats/text.js';
import { loadTokenizer } from '../../formats/tokenizers/clip.js';
import { loadT5Tokenizer } from '../../formats/tokenizers/t5.js';
import { packagePath } from '../../paths.js';
import { readOptions } from '../options.js';
import { refusal, tempFolder } from './support.js';

type Files = Record<string, object>;

const T5 = 'video/wan';
const { prompts, length, cases } = readOptions<{
  prompts: string[];
  length: number;
  cases: { source: string; files: Files; ids: number[][] }[];
}>('tokenizers');

/** A copy of a fixture's tokenizer, with keys merged into its files. */
function merged(t: ExecutionContext, source: string, files: Files): string {
  const folder = tempFolder(t);
  cpSync(packagePath('test', 'fixtures', source, 'tokenizer'), folder, { recursive: true });
  for (const [name, keys] of Object.entries(files)) {
    const path = join(folder, name);
    writeFileSync(path, JSON.stringify({ ...(existsSync(path) ? (readJson(path) as object) : {}), ...keys }));
  }
  return folder;
}

for (const { source, files, ids } of cases) {
  test(`gives diffusers' ids for ${source} with ${JSON.stringify(files)}`, (t) => {
    const folder = merged(t, source, files);
    const tokenizer = source === T5 ? loadT5Tokenizer(folder, length) : loadTokenizer(folder);
    for (const [at, prompt] of prompts.entries()) t.is(`${tokenizer.encode(prompt).ids}`, `${ids[at]}`, prompt);
  });
}

test('settings that would give other ids are refused by name', (t) => {
  const word = { 'tokenizer_config.json': { added_tokens_decoder: { 565: { content: 'ox', single_word: true } } } };
  t.throws(() => loadTokenizer(merged(t, 'pipelines/sd1', word)), refusal(/"ox" has single_word/));
  const left = { 'tokenizer_config.json': { padding_side: 'left' } };
  t.throws(() => loadT5Tokenizer(merged(t, T5, left), length), refusal(/padding_side/));
});
