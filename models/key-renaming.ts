import type { StoredTensor } from '../formats/weights/stored-tensor.js';

const OLD_ATTENTION_NAMES = new Map([
  ['query', 'to_q'],
  ['key', 'to_k'],
  ['value', 'to_v'],
  ['proj_attn', 'to_out.0'],
]);

/** Gives the keys of old diffusers checkpoints today's names. Only the whole segment before the last can change. */
export function withCurrentKeys(stored: ReadonlyMap<string, StoredTensor>): Map<string, StoredTensor> {
  const renamed = new Map<string, StoredTensor>();
  for (const [key, tensor] of stored) {
    const segments = key.split('.');
    const current = segments.at(-4) === 'attentions' && OLD_ATTENTION_NAMES.get(segments[segments.length - 2]);
    const name = current ? segments.with(-2, current).join('.') : key;
    // With both spellings present the old one keeps its name, and so is reported as unused.
    renamed.set(stored.has(name) ? key : name, tensor);
  }
  return renamed;
}

/** transformers 5 no longer nests a text encoder's keys under `text_model`. */
export function textEncoderPrefix(stored: ReadonlyMap<string, StoredTensor>): string {
  const prefix = 'text_model.';
  return [...stored.keys()].some((key) => key.startsWith(prefix)) ? prefix : '';
}
