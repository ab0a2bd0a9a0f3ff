// A quantized denoiser travels through the queue, since a worker that quantized for itself might get other weights.
import { appendFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { accessing } from '../../formats/file-errors.js';
import { InputFile } from '../../formats/input-file.js';
import { folderSource } from '../../formats/weight-source.js';
import type { Job } from '../job.js';
import { digestOfFiles } from './identity.js';
import type { QueueConnection } from './queue-connection.js';
import { KEPT_SECONDS, keyOf, parseMessage } from './queue-protocol.js';

const CHUNK_BYTES = 2 ** 23;
/** The field that lists each chunk's file. It is written last, so it also says that all are there. */
const CONTENTS = 'contents';

const contentsSchema = z.array(z.string().regex(/^\w[\w.-]{0,100}$/, 'expected a plain file name'));

/** Sends the denoiser unless the queue has it, and keeps it from expiring. */
export async function offerWeights(queue: QueueConnection, digest: string, folder: string): Promise<void> {
  const { redis } = queue;
  const key = keyOf('weights', digest);
  await queue.ask(redis.expire(key, KEPT_SECONDS));
  if (await queue.ask(redis.hexists(key, CONTENTS))) return;
  const contents: string[] = [];
  for (const path of folderSource(folder).files()) {
    const file = new InputFile(path);
    for (let at = 0; at === 0 || at < file.size; at += CHUNK_BYTES) {
      await queue.ask(redis.hset(key, String(contents.length), file.read(at, Math.min(CHUNK_BYTES, file.size - at))));
      await queue.ask(redis.expire(key, KEPT_SECONDS));
      contents.push(basename(path));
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
  for (const [index, name] of contents.entries()) {
    const chunk = await read(String(index));
    if (!chunk) return false;
    accessing(folder, 'write', () => appendFileSync(join(folder, name), chunk));
    await job.advance('Fetching weights', (index + 1) / contents.length);
  }
  if ((await digestOfFiles(folderSource(folder).files(), job)) === digest) return true;
  throw new UserError(`The weights in the queue at ${queue.address} are damaged; restart the command that sent them`);
}
