import { buffer } from 'node:stream/consumers';
import { UserError } from '../../errors.js';
import { messageOf } from '../file-errors.js';
import { get, type Patience, type Reply } from '../http/request.js';
import { COMMIT_HASH, isSafe, type RemoteFile } from './listing.js';
import { requestedWait, TransientError } from './retry.js';
import type { HubSettings } from './settings.js';

/** The Hub will not serve the repository, which may have been removed, gated or made private. */
export class DeniedError extends UserError {}

/** A file's bytes from `offset` on. */
export interface Transfer {
  readonly offset: number;
  readonly chunks: AsyncIterable<Buffer>;
}

/** What is not the user's fault, such as a broken connection or an answer that is no JSON, is worth another try. */
function failTransiently(error: unknown): never {
  throw error instanceof UserError ? error : new TransientError(messageOf(error));
}

async function* chunksOf({ body }: Reply): AsyncGenerator<Buffer> {
  try {
    yield* body;
  } catch (error) {
    failTransiently(error);
  }
}

/** The requests for one revision of one repository. They are those that Python's client makes, less its HEADs. */
export class HubClient {
  constructor(
    private readonly settings: HubSettings,
    private readonly id: string,
    private readonly revision: string,
    private readonly signal: AbortSignal,
  ) {}

  async findCommit(): Promise<string> {
    const url = `${this.settings.endpoint}/api/models/${this.id}/revision/${encodeURIComponent(this.revision)}`;
    const info = await this.fetchWhole(url)
      .then((response) => response.json() as Promise<{ sha?: string } | null>)
      .catch(failTransiently);
    if (info?.sha && COMMIT_HASH.test(info.sha)) return info.sha;
    throw new TransientError('the answer names no commit');
  }

  async list(commit: string): Promise<RemoteFile[]> {
    // The library is large, and only a listing that is not cached needs it.
    const { listFiles } = await import('@huggingface/hub');
    const entries = listFiles({
      hubUrl: this.settings.endpoint,
      fetch: (url) => this.fetchWhole(String(url)),
      repo: { type: 'model', name: this.id },
      revision: commit,
      recursive: true,
    });
    const files: RemoteFile[] = [];
    try {
      for await (const { type, path, size, oid = '', lfs, xetHash } of entries) {
        if (type !== 'file') continue;
        const file = { path, size: lfs?.size ?? size, blobId: oid, lfsSha256: lfs?.oid, xetHash };
        if (!isSafe(file)) throw new UserError(`its listing has an unsafe name, size or hash for "${path}"`);
        files.push(file);
      }
    } catch (error) {
      failTransiently(error);
    }
    return files;
  }

  /** Asks for a file from `offset` on. A mirror that ignores or refuses the range sends it from the start. */
  async open(commit: string, path: string, offset: number): Promise<Transfer> {
    const { endpoint, downloadPatience } = this.settings;
    const url = `${endpoint}/${this.id}/resolve/${commit}/${path.split('/').map(encodeURIComponent).join('/')}`;
    const reply = await this.request(url, downloadPatience, offset > 0 ? { Range: `bytes=${offset}-` } : {});
    const start = Number(/^bytes (\d+)-/.exec(reply.headers.get('Content-Range') ?? '')?.[1] ?? offset);
    if (reply.status === 200) return { offset: 0, chunks: chunksOf(reply) };
    if (reply.status === 206 && start <= offset) return { offset: start, chunks: chunksOf(reply) };
    reply.close();
    if (offset > 0 && [206, 416].includes(reply.status)) return this.open(commit, path, 0);
    throw this.explain(reply, path);
  }

  private async fetchWhole(url: string): Promise<Response> {
    const reply = await this.request(url, this.settings.listingPatience, { Accept: 'application/json' });
    if (reply.status === 200) return new Response(await buffer(reply.body), { headers: reply.headers });
    reply.close();
    throw this.explain(reply);
  }

  /** The token goes to the endpoint alone, and not to the storage that it redirects to. */
  private request(url: string, patience: Patience, headers: Record<string, string>): Promise<Reply> {
    const { endpoint, token } = this.settings;
    const headersFor = ({ origin }: URL): Record<string, string> =>
      token && origin === new URL(endpoint).origin ? { ...headers, Authorization: `Bearer ${token}` } : headers;
    return get(url, { patience, headersFor, signal: this.signal }).catch(failTransiently);
  }

  private explain({ status, headers }: Reply, path?: string): UserError {
    if (status >= 500 || status === 408 || status === 429) {
      const wait = requestedWait(status, headers);
      return new TransientError(`the server answered ${status}${wait ? ` and asks to wait ${wait} s` : ''}`, wait);
    }
    const { endpoint, token } = this.settings;
    const tokenAdvice = token ? 'check that your token (HF_TOKEN) is valid and may read it' : 'set HF_TOKEN';
    const code = headers.get('X-Error-Code');
    if (code === 'RevisionNotFound')
      return new UserError(`it has no branch, tag or commit "${this.revision}"`, { code: 'NOT_FOUND' });
    if (code === 'GatedRepo') {
      return new DeniedError(`this model is gated; accept its terms at ${endpoint}/${this.id} and ${tokenAdvice}`);
    }
    if (path && status === 404 && code !== 'RepoNotFound') {
      return new DeniedError(`"${path}" is in its listing, but the server does not have it`);
    }
    // The Hub answers 401 for a missing repository, so as not to reveal private ones.
    if (code === 'RepoNotFound' || status === 401 || status === 404) {
      return new DeniedError(`no such model on the Hub; check the spelling, and if it is private, ${tokenAdvice}`);
    }
    return new DeniedError(`the Hub refused the request: ${status} ${headers.get('X-Error-Message') ?? ''}`.trim());
  }
}
