import { join } from 'node:path';
import type { Tokenizer } from '../../formats/clip-tokenizer.js';
import { fileError } from '../../formats/file-errors.js';
import { readJson, readText } from '../../formats/files.js';
import { isRecord } from '../../formats/text.js';
import { loadTextEncoder } from '../../models/text/clip.js';
import { loadUmt5 } from '../../models/text/umt5.js';
import { packagePath } from '../../paths.js';
import { Tensor } from '../../tensor/tensor.js';
import type { Job } from '../job.js';
import type { Model } from '../loading/model.js';
import { evaluateIn } from './non-finite.js';

const WAN_TOKENS = 512;
const ACTIVITY = 'The text encoder';

type Encode = (
  folders: { tokenizer: string; textEncoder: string },
  prompts: readonly string[],
  job: Job,
) => Promise<Tensor[]>;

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

function tokenize(tokenizer: Tokenizer, prompt: string, job: Job): number[] {
  const { ids, truncated } = tokenizer.encode(prompt);
  if (truncated)
    job.warn(`The prompt "${prompt.slice(0, 40)}…" is too long; only its first ${ids.length} tokens count`);
  return ids;
}

const encodeWithClip: Encode = async (folders, prompts, job) => {
  const { loadTokenizer } = await import('../../formats/clip-tokenizer.js');
  const [tokenizer, encoder] = [loadTokenizer(folders.tokenizer), loadTextEncoder(folders.textEncoder)];
  const contexts: Tensor[] = [];
  for (const prompt of prompts) {
    const ids = tokenize(tokenizer, prompt, job);
    const values = evaluateIn(ACTIVITY, encoder.layers, () => encoder.encode(Tensor.of(ids, [1, ids.length])));
    contexts.push(Tensor.of(values, [1, ids.length, values.length / ids.length]));
    await job.pause();
  }
  return contexts;
};

/** As in diffusers' WanPipeline, the encoder sees no padding, and zeros fill the context afterwards. */
const encodeWithUmt5: Encode = async (folders, prompts, job) => {
  const { loadT5Tokenizer } = await import('../../formats/t5-tokenizer.js');
  const [tokenizer, encoder] = [loadT5Tokenizer(folders.tokenizer, WAN_TOKENS), loadUmt5(folders.textEncoder)];
  const texts = prompts.map((prompt) => tokenize(tokenizer, prompt, job));
  const lengths = texts.map((ids) => ids.length);
  let x = encoder.embed(texts.flat());
  for (const step of encoder.steps) {
    x = Tensor.of(
      evaluateIn(ACTIVITY, step.layers, () => step.forward(x, lengths)),
      x.shape,
    );
    await job.pause();
  }
  let end = 0;
  return lengths.map((length) => {
    const values = new Float32Array(WAN_TOKENS * encoder.width);
    values.set(x.data.subarray(end * encoder.width, (end + length) * encoder.width));
    end += length;
    return Tensor.of(values, [1, WAN_TOKENS, encoder.width]);
  });
};

/** The text encoder lives only for this call, so that its memory is free for sampling. */
export async function encodePrompts(
  { files, denoiser }: Model,
  prompts: readonly string[],
  job: Job,
): Promise<Contexts> {
  const [{ contextWidth }, { tokenizer, textEncoder }] = [denoiser.network, files];
  if (!contextWidth || !tokenizer || !textEncoder) return new Map();
  const config = readJson(join(textEncoder, 'config.json'));
  const encode = isRecord(config) && config.model_type === 'umt5' ? encodeWithUmt5 : encodeWithClip;
  const distinct = [...new Set(prompts)];
  const contexts = distinct.length > 0 ? await encode({ tokenizer, textEncoder }, distinct, job) : [];
  const width = contexts.at(0)?.length(-1) ?? contextWidth;
  if (width !== contextWidth) {
    throw fileError(files.name, `its text encoder has width ${width}, but its denoiser takes ${contextWidth}`);
  }
  return new Map(distinct.map((prompt, at) => [prompt, contexts[at]]));
}
