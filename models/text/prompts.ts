// What the text encoders share on the way from a prompt to a denoiser's context.

import { fileError } from '../../formats/file-errors.js';
import type { Tokenizer } from '../../formats/tokenizers/clip.js';
import type { WeightSource } from '../../formats/weights/source.js';
import type { EncodingControl } from '../family.js';
import type { DenoiserInfo } from '../network.js';

export function tokenize(tokenizer: Tokenizer, prompt: string, control: EncodingControl, advice = ''): number[] {
  const { ids, truncated } = tokenizer.encode(prompt);
  if (truncated)
    control.warn(
      `The prompt "${prompt.slice(0, 40)}…" is too long; only its first ${ids.length} tokens count${advice}`,
    );
  return ids;
}

export function checkContextWidth(encoder: WeightSource, width: number, { conditioning }: DenoiserInfo): void {
  const wanted = conditioning.context.axes.at(-1);
  if (width !== wanted)
    throw fileError(encoder.origin, `this text encoder has width ${width}, but its denoiser takes ${wanted}`);
}
