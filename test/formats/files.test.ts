import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import test from 'ava';
import { z } from 'zod';
import {
  checkOutputFile,
  checkOutputFolder,
  parseWith,
  readJson,
  readText,
  writeFileAtomic,
  writeFolderAtomic,
} from '../../formats/files.js';
import { refusal, tempFile, tempFolder } from './support.js';

test('text reads the same in every encoding and line ending', (t) => {
  for (const text of ['café\r\n犬\r', '\ufeffcafé\n犬\n']) {
    for (const bytes of [Buffer.from(text), Buffer.from(text, 'utf16le'), Buffer.from(text, 'utf16le').swap16()]) {
      t.is(readText(tempFile(t, 'a.txt', bytes)), 'café\n犬\n');
    }
  }
});

test('unreadable text and JSON name the cause', (t) => {
  t.throws(() => readText(tempFile(t, 'a.txt', Buffer.from('café!', 'latin1'))), refusal(/a\.txt: .*save it as UTF-8/));
  t.throws(() => readText(tempFolder(t)), refusal(/is a folder/));
  t.throws(() => readJson(join(tempFolder(t), 'a.json')), refusal(/a\.json: .*no such file/));
  t.throws(() => readJson(tempFile(t, 'a.json', '{\n"a": x\n}')), refusal(/^.*not a valid JSON.*$/));
  t.throws(() => readJson(tempFile(t, 'a.json', ' ')), refusal(/empty/));
  t.throws(
    () => readJson(tempFile(t, 'a.json', 'version https://git-lfs.github.com/spec/v1\n')),
    refusal(/git lfs pull/),
  );
});

test('JSON may hold the Infinity and NaN that Python writes', (t) => {
  t.deepEqual(readJson(tempFile(t, 'a.json', '{"a": -Infinity, "b": "\\" NaN", "c": [NaN]}')), {
    a: -Infinity,
    b: '" NaN',
    c: [NaN],
  });
});

test('a schema failure names the key, the value and what is allowed', (t) => {
  const pass = z.discriminatedUnion('method', [
    z.object({ method: z.literal('rtn') }),
    z.object({ method: z.literal('gptq') }),
  ]);
  const schema = z.strictObject({
    bits: z.int().max(8),
    mode: z.enum(['a', 'b']).optional(),
    passes: z.array(pass).optional(),
    size: z.union([z.number(), z.array(z.number())]).optional(),
  });
  const cases: [unknown, string][] = [
    [{ bits: 9 }, '"bits" is 9; expected at most 8'],
    [{}, '"bits" is missing; expected a number'],
    [{ bits: 4, mode: 'c' }, '"mode" is "c"; expected one of "a", "b"'],
    [{ bits: 4, passes: [{ method: 'x' }] }, '"passes[0].method" is "x"; expected one of "rtn", "gptq"'],
    [{ bits: 4, size: 'x' }, '"size" is "x"; expected a number or an array'],
    [{ bits: 4, bist: 1 }, 'unknown key "bist"'],
  ];
  for (const [value, message] of cases)
    t.throws(() => parseWith(schema, value, 'recipe'), { message: `recipe: ${message}` });
  t.deepEqual(parseWith(schema, { bits: 4 }, 'recipe'), { bits: 4 });
});

test('a failed write keeps the old file and leaves nothing else', (t) => {
  const path = join(tempFolder(t), 'new', 'a.txt');
  writeFileAtomic(path, 'old');
  function* failing(): Generator<Uint8Array> {
    yield Buffer.from('new');
    throw new Error('stop');
  }
  t.throws(() => writeFileAtomic(path, failing()), { message: 'stop' });
  t.is(readFileSync(path, 'utf8'), 'old');
  t.deepEqual(readdirSync(dirname(path)), ['a.txt']);
});

test('outputs that cannot be written are refused up front', (t) => {
  const file = tempFile(t, 'mine.txt', 'x');
  t.throws(() => checkOutputFolder(dirname(file)), refusal(/already holds files \("mine.txt"\)/));
  t.throws(() => checkOutputFolder(file), refusal(/it is a file/));
  t.throws(() => checkOutputFile(dirname(file)), refusal(/it is a folder/));
  t.throws(() => checkOutputFile(join(file, 'a', 'b.png')), refusal(/mine.txt is a file/));
});

test('a folder appears whole, and never replaces files that arrived meanwhile', async (t) => {
  const parent = tempFolder(t);
  const out = join(parent, 'out');
  mkdirSync(out);
  await writeFolderAtomic(out, async (temp) => writeFileSync(join(temp, 'a'), ''));
  t.deepEqual(readdirSync(out), ['a']);
  const raced = join(parent, 'raced');
  await t.throwsAsync(
    writeFolderAtomic(raced, async () => writeFileAtomic(join(raced, 'theirs'), '')),
    refusal(/not empty/),
  );
  t.deepEqual(readdirSync(raced), ['theirs']);
  t.deepEqual(readdirSync(parent).sort(), ['out', 'raced']);
});
