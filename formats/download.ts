// One file of known size and hash from a plain address. Hub repositories have their own client.
import { createHash } from 'node:crypto';
import { open } from 'node:fs/promises';
import { UserError } from '../errors.js';
import { stageFile } from './atomic-write.js';
import { explainSystemError, messageOf, oneLine } from './file-errors.js';
import { get } from './http/request.js';

const PATIENCE = { seconds: 20 };

export interface KnownFile {
  readonly url: string;
  readonly bytes: number;
  readonly sha256: string;
}

export interface DownloadControl {
  readonly signal?: AbortSignal;
  readonly onDownload?: (fraction: number) => void;
}

/** The transfer's fault, not the disk's. The message is a cause, for the caller to put in a sentence. */
export class DownloadError extends UserError {}

async function* bodyOf({ url, bytes }: KnownFile, { signal, onDownload }: DownloadControl): AsyncGenerator<Uint8Array> {
  try {
    const reply = await get(url, { signal, patience: PATIENCE });
    if (reply.status !== 200) {
      reply.close();
      throw new Error(`the server answered ${reply.status}`);
    }
    let received = 0;
    for await (const chunk of reply.body) {
      received += chunk.length;
      if (received > bytes) throw new Error(`it is longer than ${bytes} bytes`);
      yield chunk;
      onDownload?.(received / bytes);
    }
  } catch (error) {
    signal?.throwIfAborted();
    throw new DownloadError(oneLine(messageOf(error)));
  }
}

/** The file gets its name only once its hash is right. */
export async function download(file: KnownFile, path: string, control: DownloadControl = {}): Promise<void> {
  const staged = stageFile(path);
  try {
    const hash = createHash('sha256');
    const output = await open(staged.tempPath, 'wx');
    try {
      for await (const chunk of bodyOf(file, control)) {
        hash.update(chunk);
        await output.appendFile(chunk);
      }
    } finally {
      await output.close();
    }
    if (hash.digest('hex') !== file.sha256) throw new DownloadError('what came does not match the checksum');
    staged.commit();
  } catch (error) {
    staged.discard();
    throw explainSystemError(path, 'write', error);
  }
}
