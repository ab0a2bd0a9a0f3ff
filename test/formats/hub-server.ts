import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';

export interface HubRepository {
  files: Record<string, Uint8Array | string>;
  /** If set, anyone can list the files, and only this token can download them. */
  gatedToken?: string;
}

export interface HubServer {
  /** The value for HF_ENDPOINT. */
  endpoint: string;
  requests: { url: string; range: string | undefined }[];
  /** What goes wrong with the next transfers of large files, one entry each. */
  faults: ('busy' | 'cut' | 'corrupt' | 'stall' | 'ignore-range')[];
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

function sendFile(
  request: IncomingMessage,
  response: ServerResponse,
  bytes: Buffer,
  fault?: HubServer['faults'][number],
): void {
  const range = fault === 'ignore-range' ? null : /^bytes=(\d+)-(\d*)$/.exec(request.headers.range ?? '');
  const start = Number(range?.[1] ?? 0);
  const body = Buffer.from(bytes.subarray(start, range?.[2] ? Number(range[2]) + 1 : undefined));
  if (range) response.setHeader('Content-Range', `bytes ${start}-${start + body.length - 1}/${bytes.length}`);
  response.writeHead(fault === 'busy' ? 503 : range ? 206 : 200, { 'Content-Length': body.length });
  if (fault === 'corrupt') body[0] ^= 1;
  if (fault === 'cut' || fault === 'stall')
    response.write(body.subarray(0, body.length >> 1), () => fault === 'cut' && response.socket?.end());
  else response.end(body);
}

/** A loopback server for the Hub's model, tree and resolve endpoints. Each repository has one branch, `main`. */
export async function startHubServer(repositories: Record<string, HubRepository>): Promise<HubServer> {
  const requests: HubServer['requests'] = [];
  const faults: HubServer['faults'] = [];

  const server = createServer((request, response) => {
    const url = new URL(request.url ?? '', endpoint);
    requests.push({ url: url.pathname, range: request.headers.range });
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
    response.setHeader('X-Repo-Commit', commit).setHeader('ETag', `"${entry.lfs?.oid ?? entry.oid}"`);
    if (route === 'resolve' && entry.lfs) {
      const location = `${endpoint}/storage/${id}/${commit}/${encodedPath}`;
      return void response
        .writeHead(302, { Location: location, 'X-Linked-ETag': `"${entry.lfs.oid}"`, 'X-Linked-Size': entry.size })
        .end();
    }
    const isTransfer = entry.lfs && request.method === 'GET' && request.headers.range !== 'bytes=0-0';
    return sendFile(
      request,
      response,
      Buffer.from(repository.files[entry.path]),
      isTransfer ? faults.shift() : undefined,
    );
  });

  await once(server.listen(0, '127.0.0.1'), 'listening');
  const endpoint = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const close = (): Promise<void> =>
    new Promise((resolve) => {
      server.close(() => resolve());
      server.closeAllConnections();
    });
  return { endpoint, requests, faults, close };
}
