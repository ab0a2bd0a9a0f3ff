import { fileError } from '../../formats/file-errors.js';
import { readText } from '../../formats/files.js';
import type { Conditioning } from '../../models/conditioning.js';
import type { PromptEncoder } from '../../models/family.js';
import { packagePath } from '../../paths.js';
import type { Job } from '../job.js';
import type { Model } from '../loading/model.js';

/** Each prompt's conditioning, as a batch of one. */
export type EncodedPrompts = ReadonlyMap<string, Conditioning>;

/** One prompt a line, from the user's file or the built-in one. */
export function readPrompts(path = packagePath('assets', 'calibration-prompts.txt')): string[] {
  const prompts = readText(path)
    .split('\n')
    .map((line) => line.trim())
    .filter(Boolean);
  if (prompts.length === 0) throw fileError(path, 'it holds no prompts; write one on each line');
  return prompts;
}

/** Undefined for a model that takes no text. */
export async function openPromptEncoder({ family, files, denoiser }: Model): Promise<PromptEncoder | undefined> {
  return family.openPromptEncoder?.(files.components, denoiser.network);
}

/** Without an `encoder`, the model's own lives only for this call, so that its memory is free for sampling. */
export async function encodePrompts(
  model: Model,
  prompts: readonly string[],
  job: Job,
  encoder?: PromptEncoder,
): Promise<EncodedPrompts> {
  const distinct = [...new Set(prompts)];
  const encode = distinct.length > 0 ? (encoder ?? (await openPromptEncoder(model))) : undefined;
  const encoded = (await encode?.(distinct, job)) ?? [];
  return new Map(encoded.map((conditioning, at) => [distinct[at], conditioning]));
}

/** Encodes the prompts of many runs with one encoder. */
export async function keepPromptEncoder(
  model: Model,
  loading: Job,
): Promise<(prompts: readonly string[], job: Job) => Promise<EncodedPrompts>> {
  const encoder = await openPromptEncoder(model);
  if (!encoder) return async () => new Map();
  // Encoding reads the weights, and the empty prompt is the one that guidance usually needs.
  const task = 'Loading the text encoder';
  await loading.advance(task, 0);
  const kept = await encodePrompts(model, [''], loading, encoder);
  await loading.advance(task, 1);
  return async (prompts, job) => {
    const others = prompts.filter((prompt) => !kept.has(prompt));
    return new Map([...kept, ...(await encodePrompts(model, others, job, encoder))]);
  };
}
