// A quantized denoiser travels through the queue, with any components that were quantized with it, since a worker that
// quantized for itself might get other weights.

import { appendFileSync, mkdirSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { accessing } from '../../formats/file-errors.js';
import { InputFile } from '../../formats/input-file.js';
import { COMPONENT_FOLDERS } from '../../models/families.js';
import type { Job } from '../job.js';
import { digestOfFiles } from '../loading/file-identity.js';
import { quantizedFiles } from '../loading/variants.js';
import type { QueueConnection } from './queue-connection.js';
import { KEPT_SECONDS, keyOf, parseMessage } from './queue-protocol.js';

const CHUNK_BYTES = 2 ** 23;
/** The field that lists each chunk's file. It is written last, so it also says that all are there. */
const CONTENTS = 'contents';

/** Where `fetchWeights` puts the denoiser, beside the components. */
export const DENOISER = 'denoiser';

/** A component's files are listed under its folder. */
const FILE_NAME = new RegExp(`^((${COMPONENT_FOLDERS.join('|')})/)?\\w[\\w.-]{0,100}$`);
const contentsSchema = z.array(z.string().regex(FILE_NAME, 'expected a plain file name'));

/** Sends the denoiser unless the queue has it, and keeps it from expiring. */
export async function offerWeights(queue: QueueConnection, digest: string, folder: string): Promise<void> {
  const { redis } = queue;
  const key = keyOf('weights', digest);
  await queue.ask(redis.expire(key, KEPT_SECONDS));
  if (await queue.ask(redis.hexists(key, CONTENTS))) return;
  const contents: string[] = [];
  for (const path of quantizedFiles(folder)) {
    const name =
      resolve(path, '..') === resolve(folder) ? basename(path) : `${basename(dirname(path))}/${basename(path)}`;
    const file = new InputFile(path);
    for (let at = 0; at === 0 || at < file.size; at += CHUNK_BYTES) {
      await queue.ask(redis.hset(key, String(contents.length), file.read(at, Math.min(CHUNK_BYTES, file.size - at))));
      await queue.ask(redis.expire(key, KEPT_SECONDS));
      contents.push(name);
    }
  }
  await queue.ask(redis.hset(key, CONTENTS, JSON.stringify(contents)));
}

/** Fills an empty folder. Gives false if the queue no longer holds the denoiser. */
export async function fetchWeights(queue: QueueConnection, digest: string, folder: string, job: Job): Promise<boolean> {
  const read = (field: string): Promise<Buffer | null> =>
    queue.ask(queue.redis.hgetBuffer(keyOf('weights', digest), field));
  const listed = await read(CONTENTS);
  if (!listed) return false;
  const contents = parseMessage(contentsSchema, listed.toString(), 'The list of weights in the queue');
  const paths = contents.map((name) => join(folder, name.includes('/') ? '' : DENOISER, name));
  for (const [index, path] of paths.entries()) {
    const chunk = await read(String(index));
    if (!chunk) return false;
    accessing(folder, 'write', () => {
      mkdirSync(dirname(path), { recursive: true });
      appendFileSync(path, chunk);
    });
    await job.advance('Fetching weights', (index + 1) / contents.length);
  }
  if ((await digestOfFiles([...new Set(paths)], job)) === digest) return true;
  throw new UserError(`The weights in the queue at ${queue.address} are damaged; restart the command that sent them`);
}
