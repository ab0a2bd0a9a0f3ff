import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { type FileHandle, open, truncate } from 'node:fs/promises';
import { UserError } from '../../errors.js';
import { explainSystemError } from '../file-errors.js';
import type { HubClient } from './client.js';
import { hashOf, type RemoteFile } from './listing.js';
import { PartialFile } from './partial-file.js';
import { type RetryOptions, retrying, TransientError } from './retry.js';

interface Download {
  client: HubClient;
  commit: string;
  file: RemoteFile;
  blobPath: string;
  retry: RetryOptions;
  /** Called with the number of the file's bytes that are on disk. */
  onBytes(count: number): void;
}

/** Each costs a whole transfer, so there are fewer of these than of retries. */
const MOST_MISMATCHES = 3;

async function matchesHash(input: FileHandle, file: RemoteFile, signal: AbortSignal): Promise<boolean> {
  const hash = file.lfsSha256 ? createHash('sha256') : createHash('sha1').update(`blob ${file.size}\0`);
  const block = Buffer.allocUnsafe(2 ** 20);
  for (let at = 0; ; ) {
    signal.throwIfAborted();
    const { bytesRead } = await input.read(block, 0, block.length, at);
    if (bytesRead === 0) return hash.digest('hex') === hashOf(file);
    hash.update(block.subarray(0, bytesRead));
    at += bytesRead;
  }
}

async function appendRest(output: FileHandle, { client, commit, file, onBytes }: Download): Promise<void> {
  const { size: held } = await output.stat();
  if (held >= file.size) return;
  const { offset, chunks } = await client.open(commit, file.path, held);
  let at = offset;
  for await (const chunk of chunks) {
    // What a mirror sends again is skipped, so a transfer that breaks early loses nothing.
    if (at + chunk.length > held) await output.appendFile(chunk.subarray(Math.max(0, held - at)));
    at += chunk.length;
    if (at > file.size) return;
    onBytes(Math.max(at, held));
  }
  if (at < file.size) throw new TransientError(`${file.path} ended early`);
}

/** Gives false if the whole file came, but is wrong. */
async function complete(partial: PartialFile, download: Download): Promise<boolean> {
  if (partial.isPublished) return true;
  const output = await open(partial.path, 'a+');
  try {
    await appendRest(output, download);
    if (!(await matchesHash(output, download.file, download.retry.signal))) return false;
    await output.sync();
  } finally {
    await output.close();
  }
  if (!existsSync(partial.path)) throw new TransientError(`another process took over ${download.file.path}`);
  await partial.publish();
  return true;
}

/**
 * Fetches one file, and gives it its name only once its hash is right. The library's own cache writer cannot serve:
 * it prints to stdout, checks no hash, and files each download under the last commit that touched it.
 */
export async function downloadBlob(download: Download): Promise<void> {
  const { file, blobPath, retry, onBytes } = download;
  const partial = new PartialFile(blobPath, file.size);
  try {
    await partial.claim(retry.signal, onBytes);
    for (let mismatches = 0; mismatches < MOST_MISMATCHES; mismatches++) {
      const isRight = await retrying(() => complete(partial, download), { ...retry, progress: () => partial.size });
      if (isRight) return onBytes(file.size);
      await truncate(partial.path);
    }
    throw new UserError(`${file.path} does not match its checksum; a mirror or a proxy may be changing it`, {
      code: 'NETWORK',
    });
  } catch (error) {
    throw explainSystemError(blobPath, 'write', error);
  } finally {
    // Whatever this cannot tidy, the next run takes over.
    await partial.release().catch(() => {});
  }
}
