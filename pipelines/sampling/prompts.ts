import { fileError } from '../../formats/file-errors.js';
import { readText } from '../../formats/files.js';
import type { Conditioning } from '../../models/conditioning.js';
import type { PromptEncoder, PromptReading } from '../../models/family.js';
import { packagePath } from '../../paths.js';
import { isQuantized } from '../../quant/component.js';
import { sumOf } from '../../tensor/values.js';
import type { Job } from '../job.js';
import { componentsOf } from '../loading/components.js';
import type { Model } from '../loading/model.js';

/** 1 GiB, which is 128 of Wan's prompts and 4,500 of Stable Diffusion's. Training may go through a list of any length. */
const MOST_REMEMBERED_VALUES = 2 ** 28;

/** Enough to repay opening the encoder, and few enough that the longest encodings take half a gigabyte. */
export const PROMPTS_AT_ONCE = 64;

/** A text alone is read in the model's usual way. */
export type Prompt = string | { readonly text: string; readonly reading?: PromptReading };

/** Each prompt's conditioning, as a batch of one, by its `promptKey`. */
export type EncodedPrompts = ReadonlyMap<string, Conditioning>;

function spelledOut(prompt: Prompt): { text: string; reading: PromptReading } {
  return typeof prompt === 'string' ? { text: prompt, reading: {} } : { ...prompt, reading: prompt.reading ?? {} };
}

export function promptKey(prompt: Prompt): string {
  const { text, reading } = spelledOut(prompt);
  return JSON.stringify([text, reading]);
}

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
export async function openPromptEncoder({ family, files, denoiser, index }: Model): Promise<PromptEncoder | undefined> {
  return family.openPromptEncoder?.(files.components, denoiser.network, index.config);
}

/** What a job has encoded so far, by the last encoder that it has quantized, or else by the first. */
const remembered = new WeakMap<Job, WeakMap<object, Map<string, Conditioning>>>();

function rememberedFor(model: Model, job: Job): Map<string, Conditioning> {
  const sources = componentsOf(model).flatMap(({ role, source }) => (role === 'encoder' ? source : []));
  const weights = sources.findLast((source) => isQuantized(source) && source.save) ?? sources[0] ?? model;
  const ofJob = remembered.get(job) ?? new WeakMap();
  const known = ofJob.get(weights) ?? new Map();
  remembered.set(job, ofJob.set(weights, known));
  return known;
}

function valuesIn(conditioning: Conditioning): number {
  return sumOf(Object.values(conditioning), ({ size }) => size);
}

/**
 * Without an `encoder`, the model's own lives only for this call, so that its memory is free for sampling, and the job
 * remembers the results instead.
 */
export async function encodePrompts(
  model: Model,
  prompts: readonly Prompt[],
  job: Job,
  encoder?: PromptEncoder,
): Promise<EncodedPrompts> {
  const known = encoder ? new Map<string, Conditioning>() : rememberedFor(model, job);
  const wanted = new Map(prompts.map((prompt) => [promptKey(prompt), spelledOut(prompt)]));
  const encoded = new Map([...known].filter(([key]) => wanted.has(key)));
  const missing = [...wanted].flatMap(([key, prompt]) => (known.has(key) ? [] : { key, ...prompt }));
  const encode = missing.length > 0 ? (encoder ?? (await openPromptEncoder(model))) : undefined;
  for (const way of new Set(missing.map(({ reading }) => JSON.stringify(reading)))) {
    const alike = missing.filter(({ reading }) => JSON.stringify(reading) === way);
    const texts = alike.map(({ text }) => text);
    for (const [at, conditioning] of ((await encode?.(texts, job, alike[0].reading)) ?? []).entries()) {
      encoded.set(alike[at].key, conditioning);
      if (known.size * valuesIn(conditioning) < MOST_REMEMBERED_VALUES) known.set(alike[at].key, conditioning);
    }
  }
  return encoded;
}

/** Encodes the prompts of many runs with one encoder. */
export async function keepPromptEncoder(
  model: Model,
  loading: Job,
): Promise<(prompts: readonly Prompt[], job: Job) => Promise<EncodedPrompts>> {
  const encoder = await openPromptEncoder(model);
  if (!encoder) return async () => new Map();
  // Encoding reads the weights, and the empty prompt is the one that guidance usually needs.
  const task = 'Loading the text encoder';
  await loading.advance(task, 0);
  const kept = await encodePrompts(model, [''], loading, encoder);
  await loading.advance(task, 1);
  return async (prompts, job) => {
    const others = prompts.filter((prompt) => !kept.has(promptKey(prompt)));
    return new Map([...kept, ...(await encodePrompts(model, others, job, encoder))]);
  };
}
