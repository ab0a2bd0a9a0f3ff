import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { UserError } from '../../errors.js';
import type { Patience } from '../http/request.js';
import { readText } from '../text.js';

export interface HubSettings {
  endpoint: string;
  cacheFolder: string;
  token: string | undefined;
  offline: boolean;
  symlinks: boolean;
  /** For the commit and the list of files. */
  listingPatience: Patience;
  downloadPatience: Patience;
}

const DEFAULT_TIMEOUT_SECONDS = 10;

function isOn(value: string | undefined): boolean {
  return /^(1|on|yes|true)$/i.test(value ?? '');
}

function patienceFrom(variable: string): Patience {
  const seconds = Number(process.env[variable] ?? 0);
  if (!(seconds >= 0)) {
    throw new UserError(`${variable} is ${JSON.stringify(process.env[variable])}; expected a number of seconds`);
  }
  return { seconds: seconds || DEFAULT_TIMEOUT_SECONDS, variable };
}

/** Expands `~` and environment variables. */
function expandPath(path: string): string {
  const lookUp = (text: string, bare?: string, braced?: string): string => process.env[bare ?? braced ?? ''] ?? text;
  return resolve(path.replace(/^~(?=$|[\\/])/, homedir).replace(/\$(?:(\w+)|\{(\w+)\})/g, lookUp));
}

function readToken(home: string): string | undefined {
  const { env } = process;
  if (isOn(env.HF_HUB_DISABLE_IMPLICIT_TOKEN)) return undefined;
  const path = expandPath(env.HF_TOKEN_PATH || join(home, 'token'));
  const token = (env.HF_TOKEN || env.HUGGING_FACE_HUB_TOKEN || (existsSync(path) ? readText(path) : '')).trim();
  if (/[^!-~]/.test(token)) {
    throw new UserError('The Hub token holds spaces or other stray characters; set HF_TOKEN again');
  }
  return token || undefined;
}

/** Reads the environment as Python's huggingface_hub does, so that one login and one cache serve both. */
export function hubSettings(): HubSettings {
  const { env } = process;
  const home = expandPath(env.HF_HOME || join(env.XDG_CACHE_HOME || '~/.cache', 'huggingface'));
  const endpoint = (env.HF_ENDPOINT || 'https://huggingface.co').replace(/\/+$/, '');
  if (!/^https?:\/\//i.test(endpoint) || !URL.canParse(endpoint)) {
    throw new UserError(`HF_ENDPOINT is ${JSON.stringify(endpoint)}; expected an http or https address`);
  }
  return {
    endpoint,
    cacheFolder: expandPath(env.HF_HUB_CACHE || env.HUGGINGFACE_HUB_CACHE || join(home, 'hub')),
    token: readToken(home),
    offline: isOn(env.HF_HUB_OFFLINE || env.TRANSFORMERS_OFFLINE),
    symlinks: !isOn(env.HF_HUB_DISABLE_SYMLINKS),
    listingPatience: patienceFrom('HF_HUB_ETAG_TIMEOUT'),
    downloadPatience: patienceFrom('HF_HUB_DOWNLOAD_TIMEOUT'),
  };
}
