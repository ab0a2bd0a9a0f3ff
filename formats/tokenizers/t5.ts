import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Tokenizer as Pipeline } from '@huggingface/tokenizers';
import { z } from 'zod';
import { fileError, parsing } from '../file-errors.js';
import { parseWith } from '../schema.js';
import { readSentencePiece } from './sentencepiece.js';
import { readOptional, readPart, readTokenizerSettings, singleFileSchema, type Tokenizer } from './settings.js';

const [END, PAD] = ['</s>', '<pad>'];
const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'", nbsp: '\u00a0' };
const LAST_CODE_POINT = 0x10ffff;

const fileSchema = singleFileSchema.extend({
  model: z.looseObject({ type: z.literal('Unigram'), vocab: z.array(z.tuple([z.string(), z.number()])) }),
});

const extraIdsSchema = z.object({ extra_ids: z.int().min(0).max(1000).default(100) });

function unescaped(text: string): string {
  return text.replace(/&(?:#(\d{1,7}|x[\da-fA-F]{1,6})|(amp|lt|gt|quot|apos|nbsp));/g, (whole, number, name) => {
    if (name) return ENTITIES[name];
    const code = Number(`0${number}`);
    return code > 0 && code <= LAST_CODE_POINT ? String.fromCodePoint(code) : whole;
  });
}

/** Wan was trained on text without HTML entities, full-width ASCII, curly quotes or runs of spaces. */
export function cleanPrompt(text: string): string {
  return unescaped(unescaped(text))
    .replace(/[\uff01-\uffef]+/g, (wide) => wide.normalize('NFKC'))
    .replace(/[\u02bc\u2018-\u201b]/g, "'")
    .replace(/[\u201c-\u201f]/g, '"')
    .normalize('NFC')
    .replace(/\s+/g, ' ')
    .trim();
}

export interface T5Settings {
  /** What the pipeline does to a prompt first; Wan's cleaning by default. */
  readonly clean?: (text: string) => string;
  /** Whether the ids are padded to their longest. */
  readonly pads?: boolean;
}

/** PixArt and the first T5 models are published with only SentencePiece's file. */
function readVocabulary(folder: string): { path: string; json: z.output<typeof fileSchema> } {
  const [whole, pieces] = [join(folder, 'tokenizer.json'), join(folder, 'spiece.model')];
  if (existsSync(whole)) return { path: whole, json: readPart(folder, 'tokenizer.json', fileSchema) };
  if (!existsSync(pieces)) throw fileError(folder, 'no tokenizer: expected tokenizer.json or spiece.model');
  const { extra_ids } = readOptional(folder, 'tokenizer_config.json', extraIdsSchema);
  return { path: pieces, json: parseWith(fileSchema, readSentencePiece(pieces, extra_ids), pieces) };
}

/** Opens a pipeline's `tokenizer` folder. Its ids close with the end marker, and are at most `longest`. */
export function loadT5Tokenizer(
  folder: string,
  longest: number,
  { clean = cleanPrompt, pads }: T5Settings = {},
): Tokenizer {
  const { path, json } = readVocabulary(folder);
  const ids = new Map(json.model.vocab.map(([piece], id) => [piece, id]));
  const settings = readTokenizerSettings(folder, {
    size: json.model.vocab.length,
    idOf: (piece) => ids.get(piece),
    defaultMarkers: { eos_token: END, ...(pads && { pad_token: PAD }) },
    singleFile: json,
  });
  // diffusers' pipeline would keep the padding and drop the text.
  if (settings.padsLeft) throw fileError(folder, 'a padding_side of "left" is not supported');
  const end = settings.marker('eos_token').id;
  const steps = { ...json, added_tokens: settings.added, post_processor: null, decoder: null };
  const pipeline = parsing(path, 'tokenizer', () => new Pipeline(steps, {}));
  return {
    encode(text) {
      const words: number[] = pipeline.encode(clean(text)).ids;
      const ids = [...settings.cut(words, longest - 1), end];
      while (pads && ids.length < longest) ids.push(settings.marker('pad_token').id);
      return { ids, truncated: words.length >= longest };
    },
  };
}
