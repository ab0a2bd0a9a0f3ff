// Textual inversion (Gal et al., 2022): a new word, whose vectors join the table of a CLIP text encoder.
import { basename, extname } from 'node:path';
import { fileError } from '../../formats/file-errors.js';
import { isRecord } from '../../formats/text.js';
import { readWeightFile } from '../../formats/weights/checkpoint.js';
import {
  decodedTensor,
  rowsOf,
  type StoredTensor,
  storedFloats,
  toFloat32,
} from '../../formats/weights/stored-tensor.js';
import { allFinite, concatenated } from '../../tensor/values.js';
import type { ComponentSource } from '../component.js';
import type { Components } from '../family.js';

/** What fits between CLIP's two markers. */
const MOST_VECTORS = 75;
const LONGEST_WORD = 256;
const TABLE = /(^|\.)embeddings\.token_embedding\.weight$/;
const FIRST_ENCODER = 'text_encoder';
/** The keys that name no word, with the encoder that each is for. */
const ENCODERS = new Map([
  ['emb_params', FIRST_ENCODER],
  ['string_to_param.*', FIRST_ENCODER],
  ['clip_l', FIRST_ENCODER],
  ['clip_g', 'text_encoder_2'],
]);

export interface Embedding {
  readonly path: string;
  readonly word: string;
  /** [vectors, width], by the folder of their encoder. */
  readonly vectors: ReadonlyMap<string, StoredTensor>;
}

function checkedVectors(path: string, key: string, tensor: StoredTensor): StoredTensor {
  const shape = tensor.shape.length === 1 ? [1, ...tensor.shape] : tensor.shape;
  if (shape.length !== 2 || shape[0] < 1 || shape[0] > MOST_VECTORS)
    throw fileError(path, `"${key}" has shape [${tensor.shape}], and an embedding has 1 to ${MOST_VECTORS} vectors`);
  return { ...tensor, shape };
}

/** diffusers files the vectors under their word. In other tools the word is the file's name. */
export function readEmbedding(path: string, word?: string): Embedding {
  const entries = [...readWeightFile(path)].filter(([key]) => !key.startsWith('string_to_token.'));
  const isNamed = entries.length === 1 && !ENCODERS.has(entries[0][0]);
  const stray = isNamed ? undefined : entries.find(([key]) => !ENCODERS.has(key));
  if (stray || entries.length === 0) {
    const found = stray ? `it holds "${stray[0]}"` : 'it holds no tensors';
    throw fileError(path, `not a textual inversion for CLIP, which is one tensor, or clip_l and clip_g; ${found}`);
  }
  const own = word ?? (isNamed ? entries[0][0] : basename(path, extname(path)));
  if (own.trim() === '' || own.length > LONGEST_WORD)
    throw fileError(path, `its word must have 1 to ${LONGEST_WORD} characters; give one as FILE:WORD`);
  const vectors = entries.map(
    ([key, tensor]) => [ENCODERS.get(key) ?? FIRST_ENCODER, checkedVectors(path, key, tensor)] as const,
  );
  return { path, word: own.trim(), vectors: new Map(vectors) };
}

/** The rows of two tables in turn, in float32. Reading a few does not read the rest. */
function withRows(table: StoredTensor, added: StoredTensor): StoredTensor {
  const [[rows, width], [more]] = [table.shape, added.shape];
  return decodedTensor([rows + more, width], undefined, width, (first, count) => {
    const [own, start] = [Math.max(0, Math.min(count, rows - first)), Math.min(first, rows)];
    return concatenated([rowsOf(table, start, own), rowsOf(added, first - start, count - own)].map(toFloat32));
  });
}

function withVocabularySize(config: unknown, size: number): unknown {
  if (!isRecord(config)) return config;
  if (config.text_config) return { ...config, text_config: withVocabularySize(config.text_config, size) };
  return { ...config, vocab_size: size };
}

function tableOf(encoder: ComponentSource | undefined): [string, StoredTensor] | undefined {
  return encoder && [...encoder.tensors()].find(([key, { shape }]) => TABLE.test(key) && shape.length === 2);
}

/** Gives each encoder the word's vectors, and its tokenizer their ids. */
export function withEmbedding(components: Components, { path, word, vectors }: Embedding): Components {
  const changed = { ...components };
  for (const [folder, stored] of vectors) {
    const tokenizerFolder = folder.replace('text_encoder', 'tokenizer');
    const [encoder, tokenizer] = [components[folder], components[tokenizerFolder]];
    const found = tokenizer && tableOf(encoder);
    if (!found) throw fileError(path, `it is for a CLIP encoder in ${folder}/, and this model has none there`);
    const [[key, table], [count, width]] = [found, stored.shape];
    const [rows, wanted] = table.shape;
    if (width !== wanted)
      throw fileError(path, `its vectors have width ${width}, but ${folder} takes ${wanted}; it is another model's`);
    const values = toFloat32(stored);
    if (!allFinite(values)) throw fileError(path, 'its vectors hold a NaN or an infinity');
    const learned = new Map(tokenizer.learned);
    if (learned.has(word.toLowerCase()))
      throw fileError(path, `another embedding has the word "${word}"; give this one its own, as FILE:WORD`);
    const ids = Array.from({ length: count }, (_, at) => rows + at);
    changed[tokenizerFolder] = { ...tokenizer, learned: learned.set(word.toLowerCase(), ids) };
    changed[folder] = {
      ...encoder,
      config: () => withVocabularySize(encoder.config(), rows + count),
      tensors: () => new Map(encoder.tensors()).set(key, withRows(table, storedFloats(values, stored.shape))),
    };
  }
  const lacking = [...ENCODERS.values()].find((folder) => !vectors.has(folder) && tableOf(components[folder]));
  if (lacking) throw fileError(path, `it has no vectors for ${lacking}; it is another model's`);
  return changed;
}
