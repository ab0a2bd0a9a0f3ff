import { setTimeout as sleep } from 'node:timers/promises';
import { UserError } from '../../errors.js';
import { messageOf, oneLine } from '../file-errors.js';
import { isPlainRelativePath } from '../input-file.js';
import { COMMIT_HASH, type RemoteFile } from './cache.js';
import type { HubSettings } from './settings.js';

/** A failure that may pass: no connection, a busy server, a broken transfer. */
export class TransientError extends UserError {}

const ATTEMPTS = 4;
const FIRST_RETRY_MS = 200;
const MAX_RETRY_MS = 60_000;
const LISTING_TIMEOUT_MS = 15_000;

/** The library is large, and only downloads need it. */
function loadLibrary(): Promise<typeof import('@huggingface/hub')> {
  return import('@huggingface/hub');
}

/** The requests for one repository, with every failure put in a user's terms. */
export class HubClient {
  private retryAfterMs = 0;

  constructor(
    private readonly settings: HubSettings,
    private readonly id: string,
    private readonly signal: AbortSignal,
  ) {}

  async list(revision: string): Promise<{ commit: string; files: RemoteFile[] }> {
    const { listFiles, modelInfo } = await loadLibrary();
    const request = { hubUrl: this.settings.endpoint, fetch: this.fetcher(revision, LISTING_TIMEOUT_MS) };
    const { sha: commit } = await modelInfo({ ...request, name: this.id, revision, additionalFields: ['sha'] });
    if (!COMMIT_HASH.test(commit)) throw new Error('the answer names no commit');
    const files: RemoteFile[] = [];
    for await (const entry of listFiles({ ...request, repo: this.repository, revision: commit, recursive: true })) {
      if (entry.type !== 'file') continue;
      const { path, size, oid = '', lfs, xetHash } = entry;
      // Both become paths in the cache. A gated repository masks its hashes with stars.
      if (!isPlainRelativePath(path) || !/^[0-9a-f*]{40,64}$/.test(lfs?.oid ?? oid)) {
        throw this.refusal(`its listing has an unsafe name or hash for "${path}"`);
      }
      files.push({ path, size: lfs?.size ?? size, blobId: oid, lfsSha256: lfs?.oid, xetHash });
    }
    return { commit, files };
  }

  /** Asks for a file from `offset` on. A server may send all of it instead, with status 200. */
  async open(commit: string, path: string, offset: number): Promise<Response> {
    const { fileDownloadInfo } = await loadLibrary();
    const fetch = this.fetcher(commit);
    const info = await fileDownloadInfo({
      hubUrl: this.settings.endpoint,
      fetch,
      repo: this.repository,
      revision: commit,
      path,
    });
    if (!info) throw this.refusal(`it has no file "${path}"`);
    return fetch(info.url, { headers: offset > 0 ? { Range: `bytes=${offset}-` } : {} });
  }

  async retrying<T>(action: () => Promise<T>, attempts = ATTEMPTS): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await action();
      } catch (error) {
        this.signal.throwIfAborted();
        if (error instanceof UserError && !(error instanceof TransientError)) throw error;
        if (attempt >= attempts) {
          const cause = messageOf((error instanceof Error && error.cause) || error);
          const host = new URL(this.settings.endpoint).host;
          throw new TransientError(
            oneLine(`${this.id}: cannot download it from ${host} (${cause}); check the connection and try again`),
          );
        }
        const delay = Math.min(MAX_RETRY_MS, Math.max(this.retryAfterMs, FIRST_RETRY_MS * 2 ** (attempt - 1)));
        this.retryAfterMs = 0;
        await sleep(delay, undefined, { signal: this.signal }).catch(() => this.signal.throwIfAborted());
      }
    }
  }

  private get repository(): { type: 'model'; name: string } {
    return { type: 'model', name: this.id };
  }

  private refusal(cause: string): UserError {
    return new UserError(oneLine(`${this.id}: ${cause}`));
  }

  /** Adds the token here, for the endpoint alone, because the library refuses the tokens of mirrors. */
  private fetcher(revision: string, timeoutMs?: number): typeof fetch {
    const { endpoint, token } = this.settings;
    return async (url, init) => {
      const headers = new Headers(init?.headers);
      if (token && new URL(String(url)).origin === new URL(endpoint).origin)
        headers.set('Authorization', `Bearer ${token}`);
      const signal = timeoutMs ? AbortSignal.any([this.signal, AbortSignal.timeout(timeoutMs)]) : this.signal;
      const response = await fetch(url, { ...init, headers, signal });
      if (response.ok) return response;
      await response.body?.cancel();
      throw this.explain(response, revision);
    };
  }

  private explain({ status, headers }: Response, revision: string): Error {
    if (status >= 500 || status === 408 || status === 429) {
      this.retryAfterMs = 1000 * (Number(headers.get('Retry-After')) || 0);
      return new TransientError(`the server answered ${status}`);
    }
    const { endpoint, token } = this.settings;
    const tokenAdvice = token ? 'check that your token (HF_TOKEN) is valid and may read it' : 'set HF_TOKEN';
    const code = headers.get('X-Error-Code');
    if (code === 'GatedRepo')
      return this.refusal(`this model is gated; accept its terms at ${endpoint}/${this.id} and ${tokenAdvice}`);
    if (code === 'RevisionNotFound') return this.refusal(`it has no branch, tag or commit "${revision}"`);
    if (code === 'EntryNotFound') return this.refusal('a file in its listing is missing from the Hub');
    // The Hub answers 401 for a missing repository, so as not to reveal private ones.
    if (code === 'RepoNotFound' || status === 401 || status === 404) {
      return this.refusal(`no such model on the Hub; check the spelling, and if it is private, ${tokenAdvice}`);
    }
    return this.refusal(`the Hub refused the request: ${status} ${headers.get('X-Error-Message') ?? ''}`);
  }
}
