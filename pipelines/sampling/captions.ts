// A file of captions to sample from, as a FID run on COCO needs.
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { readJson } from '../../formats/files.js';
import { parseWith } from '../../formats/schema.js';
import { readPrompts } from './prompts.js';
import type { SamplingOptions } from './run.js';

/** COCO's captions of its training set take 92 MB. */
const MOST_JSON_BYTES = 2 ** 27;

const cocoSchema = z.object({
  annotations: z.array(z.object({ image_id: z.union([z.int(), z.string()]), caption: z.string() })).min(1),
});

export interface CaptionOptions {
  /** A text file with a prompt on each line, or COCO's captions as `.json`. `count` then defaults to one image each. */
  readonly captions?: string;
}

/** The first caption of each picture, in the file's order. */
function readCoco(path: string): string[] {
  const firsts = new Map<number | string, string>();
  for (const { image_id: id, caption } of parseWith(cocoSchema, readJson(path, MOST_JSON_BYTES), path).annotations) {
    if (!firsts.has(id)) firsts.set(id, caption.trim());
  }
  return [...firsts.values()];
}

/** The same options, with the file's captions as their prompts. */
export function withCaptions<Options extends CaptionOptions & SamplingOptions>(options: Options): Options {
  const { captions: path, prompt, count } = options;
  if (path === undefined) return options;
  if (prompt !== undefined) throw new UserError('Give --captions or --prompt, not both');
  const prompts = /\.json$/i.test(path) ? readCoco(path) : readPrompts(path);
  return { ...options, prompt: prompts, count: count ?? prompts.length };
}
