// SentencePiece's own model file (Kudo and Richardson, 2018), as the tokenizer.json that transformers makes of T5's.
import { fileError, parsing } from '../file-errors.js';
import { InputFile } from '../input-file.js';
import { Message } from '../onnx/message.js';
import { MAX_VOCABULARY_BYTES } from '../text.js';

// Field numbers and values from sentencepiece_model.proto.
const MODEL = { pieces: 1, trainer: 2, normalizer: 3 };
const PIECE = { text: 1, score: 2, type: 3 };
const [MODEL_TYPE, UNIGRAM] = [3, 1];
const [CHARACTER_MAP, UNKNOWN] = [2, 2];

/** It is white space to transformers, and not to JavaScript. */
const NEXT_LINE = { type: 'Replace', pattern: { String: '\u0085' }, content: ' ' };
const SPLIT_WORDS = {
  type: 'Sequence',
  pretokenizers: [{ type: 'WhitespaceSplit' }, { type: 'Metaspace', replacement: '▁', prepend_scheme: 'always' }],
};

/** T5's `extraIds` placeholders follow the pieces, counting down. */
export function readSentencePiece(path: string, extraIds: number): object {
  const file = new InputFile(path);
  if (file.size > MAX_VOCABULARY_BYTES)
    throw fileError(path, `too large for a tokenizer (over ${MAX_VOCABULARY_BYTES} bytes)`);
  const { pieces, modelType, normalizes } = parsing(path, 'SentencePiece model', () => {
    const model = new Message(file.read(0, file.size));
    return {
      pieces: Array.from(model.messages(MODEL.pieces), (piece) => ({
        text: piece.string(PIECE.text),
        score: piece.floats(PIECE.score)[0] ?? 0,
        type: piece.int(PIECE.type),
      })),
      modelType: model.message(MODEL.trainer).int(MODEL_TYPE) || UNIGRAM,
      normalizes: Boolean(model.message(MODEL.normalizer).last(CHARACTER_MAP)?.length),
    };
  });
  const unknown = pieces.findIndex(({ type }) => type === UNKNOWN);
  if (modelType !== UNIGRAM || unknown < 0) throw fileError(path, 'it is not a unigram model of SentencePiece');
  const extra = Array.from({ length: extraIds }, (_, at) => `<extra_id_${extraIds - 1 - at}>`);
  const vocab = [...pieces.map(({ text, score }) => [text, score]), ...extra.map((text) => [text, 0])];
  const markers = ['<pad>', pieces[unknown].text, ...extra];
  return {
    added_tokens: vocab.flatMap(([content], id) =>
      markers.includes(String(content)) ? { id, content, special: true } : [],
    ),
    normalizer: { type: 'Sequence', normalizers: [...(normalizes ? [{ type: 'Precompiled' }] : []), NEXT_LINE] },
    pre_tokenizer: SPLIT_WORDS,
    model: { type: 'Unigram', unk_id: unknown, vocab },
  };
}
