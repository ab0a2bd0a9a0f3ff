// What transformers reads from a tokenizer's folder beside the vocabulary: its markers, added tokens and options.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { fileError } from '../file-errors.js';
import { parseWith } from '../schema.js';
import { isRecord, MAX_VOCABULARY_BYTES, readJson } from '../text.js';

/** In the order in which transformers gives ids to those that the vocabulary lacks. */
const MARKERS = ['bos_token', 'eos_token', 'unk_token', 'sep_token', 'pad_token', 'cls_token', 'mask_token'] as const;
type Marker = (typeof MARKERS)[number];

const id = z
  .int()
  .min(0)
  .max(2 ** 24);
export const vocabularySchema = z.record(z.string(), id);

const flagsSchema = z.object({
  content: z.string().min(1),
  special: z.boolean().default(false),
  normalized: z.boolean().optional(),
  lstrip: z.boolean().default(false),
  rstrip: z.boolean().default(false),
  single_word: z.boolean().default(false),
});
type Token = z.output<typeof flagsSchema>;

const specialToken = z
  .preprocess((value) => (typeof value === 'string' ? { content: value } : value), flagsSchema)
  .transform((token): Token => ({ ...token, special: true }));
const specialTokens = z
  .preprocess((value) => (isRecord(value) ? Object.values(value) : value), z.array(specialToken))
  .nullish();
const markersSchema = z.object({
  ...(Object.fromEntries(MARKERS.map((name) => [name, specialToken.nullish()])) as Record<
    Marker,
    ReturnType<typeof specialToken.nullish>
  >),
  additional_special_tokens: specialTokens,
  extra_special_tokens: specialTokens,
});
const side = z.enum(['left', 'right']).optional();
const configSchema = markersSchema.extend({
  tokenizer_class: z.string().nullish(),
  model_max_length: z.number().min(2).nullish(),
  padding_side: side,
  truncation_side: side,
  split_special_tokens: z.boolean().nullish(),
  added_tokens_decoder: z.record(z.string().regex(/^\d{1,7}$/), flagsSchema).optional(),
});
const direction = z.object({ direction: z.string().toLowerCase().pipe(side.unwrap()).optional() }).nullish();

/** The part of a tokenizer.json that is the same for every kind of vocabulary. */
export const singleFileSchema = z.looseObject({
  added_tokens: z.array(flagsSchema.extend({ id })).default([]),
  padding: direction,
  truncation: direction,
});

export interface Tokenizer {
  /** The text's ids with the model's markers, and whether some had to be cut. */
  encode(text: string): { ids: number[]; truncated: boolean };
}

export interface AddedToken extends Token {
  readonly id: number;
  readonly normalized: boolean;
}

export interface TokenizerSettings {
  readonly className?: string;
  readonly longest?: number;
  readonly padsLeft: boolean;
  /** The tokens that are taken whole wherever a text has them. */
  readonly added: readonly AddedToken[];
  /** For one of the markers that have a default. */
  marker(name: Marker): AddedToken;
  /** At most `room` ids, cut on the side that the settings name. */
  cut(ids: number[], room: number): number[];
}

export interface Vocabulary {
  readonly size: number;
  idOf(token: string): number | undefined;
  readonly defaultMarkers: Partial<Record<Marker, string>>;
  readonly singleFile?: z.output<typeof singleFileSchema>;
}

export function readPart<Schema extends z.ZodType>(folder: string, name: string, schema: Schema): z.output<Schema> {
  const path = join(folder, name);
  return parseWith(schema, readJson(path, MAX_VOCABULARY_BYTES), path);
}

export function readOptional<Schema extends z.ZodType>(folder: string, name: string, schema: Schema): z.output<Schema> {
  return existsSync(join(folder, name)) ? readPart(folder, name, schema) : schema.parse({});
}

/** The added tokens by their stated ids, from the files that came before `added_tokens_decoder`. */
function olderAddedTokens(folder: string, { singleFile }: Vocabulary, specials: readonly Token[]): [number, Token][] {
  const named = Object.entries(readOptional(folder, 'added_tokens.json', vocabularySchema)).map(([content, id]) => ({
    ...flagsSchema.parse({ content, special: specials.some((token) => token.content === content) }),
    id,
  }));
  return [...new Map([...named, ...(singleFile?.added_tokens ?? [])].map((token) => [token.id, token]))];
}

export function readTokenizerSettings(folder: string, vocabulary: Vocabulary): TokenizerSettings {
  const { defaultMarkers, singleFile } = vocabulary;
  const config = readOptional(folder, 'tokenizer_config.json', configSchema);
  const declared = config.added_tokens_decoder;
  // Stable Diffusion 2 names its pad token only in the older file, which counts until the config lists added tokens.
  const named = { ...config, ...(!declared && readOptional(folder, 'special_tokens_map.json', markersSchema)) };
  const markerNamed = (name: Marker): Token | undefined =>
    named[name] ?? specialToken.optional().parse(defaultMarkers[name]);
  const specials = [
    ...MARKERS.flatMap((name) => markerNamed(name) ?? []),
    ...((named.extra_special_tokens?.length ? named.extra_special_tokens : named.additional_special_tokens) ?? []),
  ];
  const listed = declared
    ? Object.entries(declared).map(([id, token]) => [Number(id), token] as const)
    : olderAddedTokens(folder, vocabulary, specials);
  const inOrder = listed.toSorted(([a], [b]) => a - b).map(([, token]) => token);
  const unlisted = specials.filter(({ content }) => !inOrder.some((token) => token.content === content));

  // The stated ids give only the order. Where two tokens are the same text, the later one's flags count.
  const added = new Map<string, AddedToken>();
  let nextId = vocabulary.size;
  for (const token of [...inOrder, ...unlisted]) {
    const { content, special, normalized = !special } = token;
    if (token.single_word)
      throw fileError(folder, `${JSON.stringify(content)} has single_word, which is not supported`);
    const id = added.get(content)?.id ?? vocabulary.idOf(content) ?? nextId++;
    added.set(content, { ...token, normalized, id });
  }
  const cutsLeft = (config.truncation_side ?? singleFile?.truncation?.direction) === 'left';
  const isSpecial = (token: Token): boolean =>
    token.special || specials.some(({ content }) => content === token.content);
  return {
    className: config.tokenizer_class ?? undefined,
    longest: config.model_max_length ?? undefined,
    padsLeft: (config.padding_side ?? singleFile?.padding?.direction) === 'left',
    added: [...added.values()].filter((token) => !(config.split_special_tokens && isSpecial(token))),
    marker(name) {
      const content = markerNamed(name)?.content ?? '';
      const token = added.get(content);
      // A marker that the user names may be new. A default one that is missing means another kind of vocabulary.
      const isForeign =
        content === defaultMarkers[name] &&
        unlisted.some((other) => other.content === content) &&
        vocabulary.idOf(content) === undefined;
      if (!token || isForeign) throw fileError(folder, `the vocabulary has no ${JSON.stringify(content)}`);
      return token;
    },
    cut: (ids, room) => (cutsLeft ? ids.slice(Math.max(ids.length - room, 0)) : ids.slice(0, room)),
  };
}
