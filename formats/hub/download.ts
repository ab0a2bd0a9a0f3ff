import { createHash, randomBytes } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { type FileHandle, mkdir, open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { explainSystemError } from '../file-errors.js';
import type { RemoteFile } from './cache.js';
import { type HubClient, TransientError } from './client.js';

interface Download {
  client: HubClient;
  commit: string;
  file: RemoteFile;
  blobPath: string;
  /** Called with the number of the file's bytes that are on disk. */
  onBytes(count: number): void;
}

async function matchesHash(path: string, { lfsSha256, blobId, size }: RemoteFile): Promise<boolean> {
  const hash = lfsSha256 ? createHash('sha256') : createHash('sha1').update(`blob ${size}\0`);
  for await (const chunk of createReadStream(path, { highWaterMark: 2 ** 20 })) hash.update(chunk);
  return hash.digest('hex') === (lfsSha256 ?? blobId);
}

async function appendRest(output: FileHandle, { client, commit, file, onBytes }: Download): Promise<void> {
  let { size } = await output.stat();
  if (size >= file.size) return;
  const response = await client.open(commit, file.path, size);
  if (response.status !== 206) {
    await output.truncate();
    size = 0;
  }
  for await (const chunk of response.body ?? []) {
    await output.appendFile(chunk);
    size += chunk.length;
    if (size > file.size) return;
    onBytes(size);
  }
  if (size < file.size) throw new TransientError(`${file.path} ended early`);
}

async function attempt(partialPath: string, download: Download): Promise<void> {
  const output = await open(partialPath, 'a');
  try {
    await appendRest(output, download);
    if (!(await matchesHash(partialPath, download.file))) {
      await output.truncate();
      throw new TransientError(`${download.file.path} does not match its checksum`);
    }
    await output.sync();
  } finally {
    await output.close();
  }
}

/**
 * Fetches one file, and gives it its name only once its hash is right. The library's own cache writer cannot serve:
 * it prints to stdout, checks no hash, and files each download under the last commit that touched it.
 */
export async function downloadBlob(download: Download): Promise<void> {
  const { client, blobPath } = download;
  // Each process writes under a name of its own. It takes over an interrupted download by renaming it, which only one can.
  const parkedPath = `${blobPath}.parked.incomplete`;
  const partialPath = `${blobPath}.${randomBytes(6).toString('hex')}.incomplete`;
  const explain = (error: unknown): never => {
    throw explainSystemError(blobPath, 'write', error);
  };
  await mkdir(dirname(blobPath), { recursive: true }).catch(explain);
  await rename(parkedPath, partialPath).catch(() => {});
  try {
    await client.retrying(() => attempt(partialPath, download).catch(explain));
    await rename(partialPath, blobPath).catch(explain);
  } catch (error) {
    await rename(partialPath, parkedPath).catch(() => rm(partialPath, { force: true }));
    throw error;
  }
}
