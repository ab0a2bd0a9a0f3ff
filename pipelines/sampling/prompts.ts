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
