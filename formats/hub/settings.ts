import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { UserError } from '../../errors.js';
import { readText } from '../text.js';

export interface HubSettings {
  endpoint: string;
  cacheFolder: string;
  token: string | undefined;
  offline: boolean;
}

function expandHome(path: string): string {
  return resolve(path.replace(/^~(?=$|[\\/])/, homedir()));
}

/** Reads the environment as Python's huggingface_hub does, so that one login and one cache serve both. */
export function hubSettings(): HubSettings {
  const { env } = process;
  const home = expandHome(env.HF_HOME || join(env.XDG_CACHE_HOME || '~/.cache', 'huggingface'));
  const tokenPath = expandHome(env.HF_TOKEN_PATH || join(home, 'token'));
  const token = (
    env.HF_TOKEN ||
    env.HUGGING_FACE_HUB_TOKEN ||
    (existsSync(tokenPath) ? readText(tokenPath) : '')
  ).trim();
  // The error from fetch about a bad header would print the token.
  if (/[^!-~]/.test(token))
    throw new UserError('The Hub token holds spaces or other stray characters; set HF_TOKEN again');
  const endpoint = (env.HF_ENDPOINT || 'https://huggingface.co').replace(/\/+$/, '');
  if (!/^https?:\/\//i.test(endpoint) || !URL.canParse(endpoint)) {
    throw new UserError(`HF_ENDPOINT is ${JSON.stringify(endpoint)}; expected an http or https address`);
  }
  return {
    endpoint,
    cacheFolder: expandHome(env.HF_HUB_CACHE || env.HUGGINGFACE_HUB_CACHE || join(home, 'hub')),
    token: token || undefined,
    offline: /^(1|on|yes|true)$/i.test(env.HF_HUB_OFFLINE || env.TRANSFORMERS_OFFLINE || ''),
  };
}
