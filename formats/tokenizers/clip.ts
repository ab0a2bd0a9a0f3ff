import { join } from 'node:path';
import { Tokenizer as Pipeline } from '@huggingface/tokenizers';
import { fileError } from '../file-errors.js';
import { readBpe } from './bpe.js';
import { readTokenizerSettings, type Tokenizer } from './settings.js';

const CLIP_LENGTH = 77;
const LONGEST = 2 ** 16;
const [START, END] = ['<|startoftext|>', '<|endoftext|>'];
const WORDS = String.raw`<\|startoftext\|>|<\|endoftext\|>|'s|'t|'re|'ve|'m|'ll|'d|\p{L}+|\p{N}|[^\s\p{L}\p{N}]+`;

/** transformers' CLIPTokenizer always works this way, whatever a tokenizer.json says. */
const CLIP_STEPS = {
  normalizer: {
    type: 'Sequence',
    normalizers: [
      { type: 'NFC' },
      { type: 'Replace', pattern: { Regex: String.raw`\s+` }, content: ' ' },
      // JavaScript lowers a capital sigma at the end of a word to "ς"; transformers does not.
      { type: 'Replace', pattern: { String: 'Σ' }, content: 'σ' },
      { type: 'Lowercase' },
    ],
  },
  pre_tokenizer: {
    type: 'Sequence',
    pretokenizers: [
      { type: 'Split', pattern: { Regex: WORDS }, behavior: 'Removed', invert: true },
      { type: 'ByteLevel', add_prefix_space: false },
    ],
  },
  post_processor: null,
  decoder: null,
};

export type { Tokenizer };

export interface ClipTokenizer extends Tokenizer {
  /** How many ids fit between the markers. */
  readonly room: number;
  /** All of a text's ids, without markers. */
  idsOf(text: string): number[];
  /** Puts the markers and the padding around ids that fit, and says where the first of those went. */
  frame(ids: readonly number[]): { ids: number[]; offset: number };
}

/**
 * Textual inversion (Gal et al., 2022) stores a word of several vectors as the tokens `word`, `word_1`, `word_2` and so
 * on. As in diffusers, the word stands for them all, wherever the text spells it exactly.
 */
function withLearnedTokens(text: string, tokens: readonly string[], added: ReadonlySet<string>): string {
  let expanded = text;
  for (const word of new Set(tokens.filter((token) => added.has(token)))) {
    const parts = [word];
    while (added.has(`${word}_${parts.length}`)) parts.push(`${word}_${parts.length}`);
    expanded = expanded.split(word).join(parts.join(' '));
  }
  return expanded;
}

/** Cuts a text at the given words, which become its odd pieces. Case does not count, and no word is part of a longer one. */
function splitterAt(words: readonly string[]): (text: string) => string[] {
  if (words.length === 0) return (text) => [text];
  const letter = String.raw`[\p{Ll}\p{Lu}\p{N}]`;
  const edge = `(?:(?<!${letter})|(?!${letter}))`;
  const escaped = words
    .toSorted((a, b) => b.length - a.length)
    .map((word) => word.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&'));
  const pattern = new RegExp(`${edge}(${escaped.join('|')})${edge}`, 'iu');
  return (text) => text.split(pattern);
}

/**
 * Opens a pipeline's `tokenizer` folder. Its ids lie between two markers, cut or padded to the model's length. `learned`
 * has more words, in lower case, with their ids.
 */
export function loadTokenizer(
  folder: string,
  learned: ReadonlyMap<string, readonly number[]> = new Map(),
): ClipTokenizer {
  const { model, vocabulary } = readBpe(folder);
  const defaultMarkers = { bos_token: START, eos_token: END, unk_token: END, pad_token: END };
  const settings = readTokenizerSettings(folder, { ...vocabulary, defaultMarkers });
  const { className = 'CLIPTokenizer', longest = Infinity, added } = settings;
  if (!/^CLIPTokenizer(Fast)?$/.test(className)) {
    throw fileError(
      join(folder, 'tokenizer_config.json'),
      `"tokenizer_class" is ${JSON.stringify(className)}; expected "CLIPTokenizer"`,
    );
  }
  const [start, end, unknown, pad] = (['bos_token', 'eos_token', 'unk_token', 'pad_token'] as const).map(
    settings.marker,
  );
  const bpe = { ...model, type: 'BPE', unk_token: unknown.content, end_of_word_suffix: '</w>' };
  const pipeline = new Pipeline({ ...CLIP_STEPS, added_tokens: added, model: bpe }, {});
  const addedTexts = new Set(added.map(({ content }) => content));
  // transformers writes 1e30 for "not set".
  const length = longest > LONGEST ? CLIP_LENGTH : Math.floor(longest);
  const [room, split] = [length - 2, splitterAt([...learned.keys()])];
  const idsOf = (text: string): number[] =>
    split(text).flatMap(
      (piece, at) =>
        (at % 2 === 1 && learned.get(piece.toLowerCase())) ||
        pipeline.encode(withLearnedTokens(piece, pipeline.tokenize(piece), addedTexts)).ids,
    );
  const frame: ClipTokenizer['frame'] = (words) => {
    const [ids, padding] = [[start.id, ...words, end.id], new Array<number>(room - words.length).fill(pad.id)];
    return settings.padsLeft
      ? { ids: [...padding, ...ids], offset: padding.length + 1 }
      : { ids: [...ids, ...padding], offset: 1 };
  };
  return {
    room,
    idsOf,
    frame,
    encode(text) {
      const words = idsOf(text);
      return { ids: frame(settings.cut(words, room)).ids, truncated: words.length > room };
    },
  };
}
