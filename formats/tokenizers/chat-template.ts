// The Jinja template with which a language model's tokenizer turns messages into text.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { Template } from '@huggingface/jinja';
import { z } from 'zod';
import { fileError, oneLine } from '../file-errors.js';
import { readText } from '../text.js';
import { readPart } from './settings.js';

const [OWN_FILE, CONFIG] = ['chat_template.jinja', 'tokenizer_config.json'];
/** A template is interpreted and can reach nothing but its variables, but it could loop for ever. */
const MOST_MILLISECONDS = 3000;

const named = z.array(z.object({ name: z.string(), template: z.string() }));
const configSchema = z.object({ chat_template: z.union([z.string(), named]).nullish() });

/** From a user's message to the text that asks the model to answer it. */
export type ChatTemplate = (message: string, variables: Readonly<Record<string, unknown>>) => string;

function findSource(folder: string): { path: string; source?: string } {
  const [own, path] = [join(folder, OWN_FILE), join(folder, CONFIG)];
  if (existsSync(own)) return { path: own, source: readText(own) };
  const stated = existsSync(path) ? readPart(folder, CONFIG, configSchema).chat_template : undefined;
  const source = Array.isArray(stated) ? stated.find(({ name }) => name === 'default')?.template : stated;
  return { path, source: source ?? undefined };
}

/** Undefined if the tokenizer's folder has none. */
export function readChatTemplate(folder: string): ChatTemplate | undefined {
  const { path, source } = findSource(folder);
  if (source === undefined) return undefined;
  return (content, variables) => {
    const all = { messages: [{ role: 'user', content }], add_generation_prompt: true, ...variables };
    try {
      const render = (): string => new Template(source).render(all);
      // Only for its time limit: the template itself is never run as JavaScript.
      return runInNewContext('render()', { render }, { timeout: MOST_MILLISECONDS });
    } catch (error) {
      throw fileError(path, oneLine(`its chat template fails: ${(error as Error).message}`));
    }
  };
}
