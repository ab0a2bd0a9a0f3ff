import { createHash } from 'node:crypto';
import {
  createServer,
  type IncomingMessage,
  type OutgoingHttpHeaders,
  type RequestListener,
  type ServerResponse,
} from 'node:http';
import { gzipSync } from 'node:zlib';
import { listen } from './loopback.js';

export interface HubRepository {
  files: Record<string, Uint8Array | string>;
  /** If set, anyone can list the files, and only this token can download them. */
  gatedToken?: string;
}

/** `cut` and `stall` send half of what was asked for, `drip` all of it slowly, and `early` more than the range. */
export type Fault =
  | 'busy'
  | 'cut'
  | 'corrupt'
  | 'stall'
  | 'drip'
  | 'gzip'
  | 'early'
  | 'ignore-range'
  | 'ignore-range-and-cut'
  | 'refuse-range';

export interface HubServer {
  /** The value for HF_ENDPOINT. */
  endpoint: string;
  requests: { method?: string; url: string; range?: string; authorization?: string }[];
  /** What goes wrong with the next transfers of large files, one entry each. */
  faults: Fault[];
  /** Each replaces the answer to the next request that it matches. Without a status, none comes. */
  answers: { to: RegExp; status?: number; headers?: OutgoingHttpHeaders }[];
  close(): Promise<void>;
}

const PAGE_SIZE = 5;
const ROUTES = {
  info: /^\/api\/models\/([^/]+\/[^/]+)(?:\/revision\/([^/]+))?$/,
  tree: /^\/api\/models\/([^/]+\/[^/]+)\/tree\/([^/]+)$/,
  storage: /^\/storage\/([^/]+\/[^/]+)\/([^/]+)\/(.+)$/,
  resolve: /^\/([^/]+\/[^/]+)\/resolve\/([^/]+)\/(.+)$/,
};

function digest(algorithm: string, ...parts: (string | Uint8Array)[]): string {
  return parts.reduce((hash, part) => hash.update(part), createHash(algorithm)).digest('hex');
}

function describe(
  path: string,
  contents: Uint8Array | string,
): { type: string; path: string; size: number; oid: string; lfs?: { oid: string; size: number; pointerSize: number } } {
  const size = Buffer.byteLength(contents);
  const lfs = /\.(safetensors|bin|ckpt|onnx)$/.test(path)
    ? { oid: digest('sha256', contents), size, pointerSize: 130 }
    : undefined;
  return { type: 'file', path, size, oid: digest('sha1', `blob ${size}\0`, contents), lfs };
}

export function commitOf({ files }: HubRepository): string {
  return digest('sha1', ...Object.entries(files).flat());
}

function sendJson(response: ServerResponse, status: number, body: unknown, headers = {}): void {
  response.writeHead(status, { 'Content-Type': 'application/json', ...headers }).end(JSON.stringify(body));
}

function sendError(response: ServerResponse, status: number, code: string): void {
  sendJson(response, status, { error: code }, { 'X-Error-Code': code });
}

function drip(response: ServerResponse, body: Buffer, step: number): void {
  if (body.length === 0) response.end();
  else response.write(body.subarray(0, step), () => setTimeout(drip, 100, response, body.subarray(step), step));
}

function sendFile(request: IncomingMessage, response: ServerResponse, bytes: Buffer, fault?: Fault): void {
  const range = fault?.startsWith('ignore-range') ? null : /^bytes=(\d+)-(\d*)$/.exec(request.headers.range ?? '');
  const start = Number(range?.[1] ?? 0) >> Number(fault === 'early');
  const part = Buffer.from(bytes.subarray(start, range?.[2] ? Number(range[2]) + 1 : undefined));
  const body = fault === 'gzip' ? gzipSync(part) : part;
  if (fault === 'gzip') response.setHeader('Content-Encoding', 'gzip');
  if (range) response.setHeader('Content-Range', `bytes ${start}-${start + part.length - 1}/${bytes.length}`);
  const status = fault === 'busy' ? 503 : fault === 'refuse-range' ? 416 : range ? 206 : 200;
  response.writeHead(status, { 'Content-Length': body.length });
  if (fault === 'corrupt') body[0] ^= 1;
  if (fault === 'drip') drip(response, body, Math.ceil(body.length / 12));
  else if (fault === 'stall') response.write(body.subarray(0, body.length >> 1));
  else if (fault?.endsWith('cut')) response.write(body.subarray(0, body.length >> 1), () => response.socket?.end());
  else response.end(body);
}

/** A loopback server for the Hub's model, tree and resolve endpoints. Each repository has one branch, `main`. */
export async function startHubServer(repositories: Record<string, HubRepository>): Promise<HubServer> {
  const requests: HubServer['requests'] = [];
  const faults: HubServer['faults'] = [];
  const answers: HubServer['answers'] = [];

  const respond: RequestListener = (request, response) => {
    const url = new URL(request.url ?? '', endpoint);
    const { range, authorization } = request.headers;
    requests.push({ method: request.method, url: url.pathname, range, authorization });
    const planned = answers.findIndex(({ to }) => to.test(url.pathname));
    if (planned >= 0) {
      const [{ status, headers }] = answers.splice(planned, 1);
      return void (status && response.writeHead(status, headers).end());
    }
    const [route, pattern] = Object.entries(ROUTES).find(([, candidate]) => candidate.test(url.pathname)) ?? [];
    const [, id, revision = 'main', encodedPath = ''] = pattern?.exec(url.pathname) ?? [];
    const repository = repositories[id];
    if (!repository) return sendError(response, request.headers.authorization ? 404 : 401, 'RepoNotFound');
    const commit = commitOf(repository);
    if (revision !== 'main' && revision !== commit) return sendError(response, 404, 'RevisionNotFound');
    const entries = Object.entries(repository.files).map(([path, contents]) => describe(path, contents));
    if (route === 'info')
      return sendJson(response, 200, { id, sha: commit, siblings: entries.map(({ path }) => ({ rfilename: path })) });
    if (route === 'tree') {
      const next = Number(url.searchParams.get('cursor')) + PAGE_SIZE;
      const link = next < entries.length ? { Link: `<${endpoint}${url.pathname}?cursor=${next}>; rel="next"` } : {};
      return sendJson(response, 200, entries.slice(next - PAGE_SIZE, next), link);
    }

    if (
      route === 'resolve' &&
      repository.gatedToken &&
      request.headers.authorization !== `Bearer ${repository.gatedToken}`
    ) {
      return sendError(response, request.headers.authorization ? 403 : 401, 'GatedRepo');
    }
    const entry = entries.find(({ path }) => path === decodeURIComponent(encodedPath));
    if (!entry) return sendError(response, 404, 'EntryNotFound');
    // Some mirrors send neither with a range.
    if (!range) response.setHeader('X-Repo-Commit', commit).setHeader('ETag', `"${entry.lfs?.oid ?? entry.oid}"`);
    if (route === 'resolve' && entry.lfs) {
      const location = `${storage.address}/storage/${id}/${commit}/${encodedPath}`;
      return void response
        .writeHead(302, { Location: location, 'X-Linked-ETag': `"${entry.lfs.oid}"`, 'X-Linked-Size': entry.size })
        .end();
    }
    const isTransfer = entry.lfs && request.method === 'GET';
    return sendFile(
      request,
      response,
      Buffer.from(repository.files[entry.path]),
      isTransfer ? faults.shift() : undefined,
    );
  };

  // As on the Hub, large files come from another origin.
  const [hub, storage] = [await listen(createServer(respond)), await listen(createServer(respond))];
  const endpoint = hub.address;
  const close = async (): Promise<void> => void (await Promise.all([hub.close(), storage.close()]));
  return { endpoint, requests, faults, answers, close };
}
