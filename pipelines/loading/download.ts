import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import type { SelectFiles } from '../../formats/hub/select.js';
import type { Job } from '../job.js';

const OWNER_AND_NAME = /^[^/\\.~][^/\\]*\/[^/\\]+$/;
const FILE_ENDING = /\.(onnx|safetensors|bin|ckpt|gguf|sft|pth?|json)$/i;

/** A missing path has the form of a Hub id too, unless it starts in a folder that exists or ends as a file does. */
export function meansHub(model: string, revision: string | undefined): boolean {
  if (!OWNER_AND_NAME.test(model)) return false;
  return revision !== undefined || !(existsSync(dirname(model)) || FILE_ENDING.test(model));
}

/** Gives the folder in the cache. */
export async function download(
  id: string,
  revision: string | undefined,
  select: SelectFiles,
  job: Job,
  { trustsCache = false } = {},
): Promise<string> {
  const { resolveHubModel } = await import('../../formats/hub.js');
  return resolveHubModel(id, {
    revision,
    select,
    trustsCache,
    signal: job.options.signal,
    onWarning: (message) => job.warn(message),
    onWait: (seconds) => job.report(`Waiting ${seconds} s for the Hub's rate limit`, 0),
    onProgress: ({ bytes, totalBytes }) => job.report(`Downloading ${id}`, totalBytes ? bytes / totalBytes : 1),
  });
}
