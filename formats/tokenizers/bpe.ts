// A byte-pair vocabulary, from a tokenizer.json or from the two files that came before it.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { fileError } from '../file-errors.js';
import { readText } from '../text.js';
import { readPart, singleFileSchema, type Vocabulary, vocabularySchema } from './settings.js';

const modelSchema = z.object({
  vocab: vocabularySchema,
  merges: z.array(z.union([z.string(), z.tuple([z.string(), z.string()])])),
});
const fileSchema = singleFileSchema.extend({ model: modelSchema });

function readOlderVocabulary(folder: string): z.output<typeof modelSchema> {
  if (!existsSync(join(folder, 'vocab.json'))) {
    throw fileError(folder, 'no tokenizer: expected tokenizer.json, or vocab.json and merges.txt');
  }
  const mergesPath = join(folder, 'merges.txt');
  const merges = readText(mergesPath)
    .split('\n')
    .filter((line) => line !== '' && !line.startsWith('#version'));
  if (!merges.every((line) => /^[^ ]+ [^ ]+$/.test(line)))
    throw fileError(mergesPath, 'each line must hold two tokens');
  return { vocab: readPart(folder, 'vocab.json', vocabularySchema), merges };
}

export function readBpe(folder: string): {
  model: z.output<typeof modelSchema>;
  vocabulary: Omit<Vocabulary, 'defaultMarkers'>;
} {
  const singleFile = existsSync(join(folder, 'tokenizer.json'))
    ? readPart(folder, 'tokenizer.json', fileSchema)
    : undefined;
  const model = singleFile?.model ?? readOlderVocabulary(folder);
  const idOf = (token: string): number | undefined =>
    Object.hasOwn(model.vocab, token) ? model.vocab[token] : undefined;
  return { model, vocabulary: { size: Object.keys(model.vocab).length, idOf, singleFile } };
}
