import { Tokenizer as Pipeline } from '@huggingface/tokenizers';
import { fileError, parsing } from '../file-errors.js';
import { readBpe } from './bpe.js';
import { readChatTemplate } from './chat-template.js';
import { readTokenizerSettings, type Tokenizer } from './settings.js';

const END = '<|endoftext|>';
/** JavaScript's \s is another set than Unicode's, and Node 20 has no flag for a part of a pattern. */
const SPACE = String.raw`\t-\r\x85\p{Z}`;
const WORDS = [
  "'(?:[sSſtTmMdD]|[rRvV][eE]|[lL][lL])",
  String.raw`[^\r\n\p{L}\p{N}]?\p{L}+`,
  String.raw`\p{N}`,
  String.raw` ?[^${SPACE}\p{L}\p{N}]+[\r\n]*`,
  String.raw`[${SPACE}]*[\r\n]+`,
  `[${SPACE}]+(?![^${SPACE}])`,
  `[${SPACE}]+`,
].join('|');

/** transformers' Qwen2Tokenizer always works this way, whatever a tokenizer.json says. */
const QWEN_STEPS = {
  normalizer: { type: 'NFC' },
  pre_tokenizer: {
    type: 'Sequence',
    pretokenizers: [
      { type: 'Split', pattern: { Regex: WORDS }, behavior: 'Isolated', invert: false },
      { type: 'ByteLevel', add_prefix_space: false, use_regex: false },
    ],
  },
  post_processor: null,
  decoder: null,
};

export interface ChatSettings {
  readonly longest: number;
  /** Whether the ids are padded to that length. */
  readonly pads: boolean;
  /** Whether the template leaves the model room to think before it answers. */
  readonly thinks: boolean;
}

export interface ChatTokenizer extends Tokenizer {
  /** True if its folder has no chat template, so that Qwen3's own is taken. */
  readonly assumesTemplate: boolean;
}

function qwen3Chat(message: string, thinks: boolean): string {
  return `<|im_start|>user\n${message}<|im_end|>\n<|im_start|>assistant\n${thinks ? '' : '<think>\n\n</think>\n\n'}`;
}

/** Opens a pipeline's `tokenizer` folder. It encodes a text as a user's message in a chat. */
export function loadQwenTokenizer(folder: string, { longest, pads, thinks }: ChatSettings): ChatTokenizer {
  const { model, vocabulary } = readBpe(folder);
  const defaultMarkers = { eos_token: END, unk_token: END, pad_token: END };
  const settings = readTokenizerSettings(folder, { ...vocabulary, defaultMarkers });
  const { className = 'Qwen2Tokenizer' } = settings;
  if (!/^Qwen2Tokenizer(Fast)?$/.test(className))
    throw fileError(folder, `"tokenizer_class" is ${JSON.stringify(className)}; expected "Qwen2Tokenizer"`);
  if (settings.padsLeft) throw fileError(folder, 'a padding_side of "left" is not supported');
  const [pad, end] = [settings.marker('pad_token'), settings.marker('eos_token')];
  const steps = { ...QWEN_STEPS, added_tokens: settings.added, model: { ...model, type: 'BPE' } };
  const pipeline = parsing(folder, 'tokenizer', () => new Pipeline(steps, {}));
  const template = readChatTemplate(folder);
  const variables = { enable_thinking: thinks, eos_token: end.content, pad_token: pad.content };
  return {
    assumesTemplate: !template,
    encode(text) {
      const words: number[] = pipeline.encode(template?.(text, variables) ?? qwen3Chat(text, thinks)).ids;
      if (words.length === 0) throw fileError(folder, 'its chat template gives no text');
      const kept = settings.cut(words, longest);
      const padding = pads ? longest - kept.length : 0;
      const ids = Object.assign([...kept, ...Array<number>(padding).fill(pad.id)], { padding });
      return { ids, truncated: words.length > longest };
    },
  };
}
