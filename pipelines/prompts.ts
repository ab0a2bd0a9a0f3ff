import { fileError } from '../formats/file-errors.js';
import { readText } from '../formats/files.js';
import { loadTextEncoder } from '../models/clip-text.js';
import { packagePath } from '../paths.js';
import { Tensor } from '../tensor/tensor.js';
import { evaluateIn } from './faults.js';
import type { Job } from './job.js';
import type { Model } from './model.js';

/** Each prompt's context, [1, tokens, width]. */
export type Contexts = ReadonlyMap<string, Tensor>;

/** One prompt a line, from the user's file or the built-in one. */
export function readPrompts(path = packagePath('assets', 'calibration-prompts.txt')): string[] {
  const prompts = readText(path)
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);
  if (prompts.length === 0) throw fileError(path, 'it holds no prompts; write one on each line');
  return prompts;
}

/** The text encoder lives only for this call, so that its memory is free for sampling. */
export async function encodePrompts(
  { files, denoiser }: Model,
  prompts: readonly string[],
  job: Job,
): Promise<Contexts> {
  const contexts = new Map<string, Tensor>();
  const { contextWidth } = denoiser.network;
  if (!contextWidth || !files.tokenizer || !files.textEncoder) return contexts;
  const { loadTokenizer } = await import('../formats/clip-tokenizer.js');
  const tokenizer = loadTokenizer(files.tokenizer);
  const encoder = loadTextEncoder(files.textEncoder);
  for (const prompt of new Set(prompts)) {
    const { ids, truncated } = tokenizer.encode(prompt);
    if (truncated)
      job.warn(`The prompt "${prompt.slice(0, 40)}…" is too long; only its first ${ids.length} tokens count`);
    const values = evaluateIn('The text encoder', encoder.layers, () =>
      encoder.encode(Tensor.of(ids, [1, ids.length])),
    );
    if (values.length !== ids.length * contextWidth) {
      throw fileError(
        files.name,
        `its text encoder has width ${values.length / ids.length}, but its denoiser takes ${contextWidth}`,
      );
    }
    contexts.set(prompt, Tensor.of(values, [1, ids.length, contextWidth]));
    await job.pause();
  }
  return contexts;
}
