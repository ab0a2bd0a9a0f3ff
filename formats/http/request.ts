// Node 20's fetch ignores the proxy variables and has time-outs of its own, so downloads are made with this instead.
import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { pipeline, type Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { messageOf } from '../file-errors.js';
import { agentFor, type ProxySetting, proxyFor } from './proxy.js';

/** How long a server may be silent. A transfer that keeps moving has no time limit. */
export interface Patience {
  readonly seconds: number;
  /** The variable that sets it, for the error to name. */
  readonly variable?: string;
}

export interface RequestOptions {
  readonly patience: Patience;
  readonly signal?: AbortSignal;
  /** Asked again after each redirect, so that a token can stay with its own server. */
  readonly headersFor?: (url: URL) => Record<string, string>;
}

export interface Reply {
  readonly status: number;
  readonly headers: Headers;
  readonly body: AsyncIterable<Buffer>;
  /** For a reply whose body will not be read. */
  close(): void;
}

const REDIRECTS = [301, 302, 303, 307, 308];
const MOST_REDIRECTS = 20;
/** A timer that is set for longer fires at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;
const HEADERS = { 'User-Agent': 'diffquant', 'Accept-Encoding': 'identity' };
/** Node gives each of a host's addresses 250 ms, which a distant server misses. */
const CONNECTING = { autoSelectFamilyAttemptTimeout: 2000 };

function describeFailure(error: unknown, proxy: ProxySetting | undefined): Error {
  const cause = messageOf(error instanceof AggregateError ? error.errors[0] : error);
  const text = /^(aborted|socket hang up|Premature close)$/.test(cause) ? 'the connection was closed' : cause;
  const route = proxy ? `, through the proxy ${proxy.url.host} in ${proxy.variable}` : '';
  const advice = /self.signed|issuer cert|verify the first/.test(cause)
    ? '; NODE_EXTRA_CA_CERTS adds an authority'
    : '';
  return new Error(text + route + advice);
}

function headersOf({ headers }: IncomingMessage): Headers {
  return new Headers(Object.entries(headers).map(([name, value]): [string, string] => [name, String(value)]));
}

async function send(
  url: URL,
  proxy: ProxySetting | undefined,
  headers: Record<string, string>,
  stop: AbortController,
): Promise<IncomingMessage> {
  const { signal } = stop;
  const { get } = await (url.protocol === 'https:' ? import('node:https') : import('node:http'));
  const agent = proxy ? await agentFor(url, proxy, signal) : false;
  const request = get(url, { ...CONNECTING, agent, signal, headers: { ...HEADERS, ...headers } });
  const refuse = (status: number | undefined): void => stop.abort(new Error(`the proxy answered ${status}`));
  // The agent would pass a refused tunnel off as the server's answer.
  request.on('proxyConnect', ({ statusCode }: IncomingMessage) => statusCode !== 200 && refuse(statusCode));
  // Later failures reach the reader through the body.
  request.on('error', () => {});
  const [response]: IncomingMessage[] = await once(request, 'response', { signal });
  if (response.statusCode === 407) refuse(407);
  signal.throwIfAborted();
  return response;
}

/** A stream that breaks still holds what had arrived, which a resumed download need not fetch again. */
async function* chunksOf(stream: Readable): AsyncGenerator<Buffer> {
  try {
    yield* stream;
  } catch (error) {
    const rest: Buffer | null = stream.read();
    if (rest) yield rest;
    throw error;
  }
}

async function getOnce(url: URL, { patience, signal, headersFor }: RequestOptions): Promise<Reply> {
  signal?.throwIfAborted();
  const proxy = proxyFor(url);
  const stop = new AbortController();
  const silence = `no answer for ${patience.seconds} s${patience.variable ? `, which ${patience.variable} sets` : ''}`;
  const watchdog = setTimeout(
    () => stop.abort(new Error(silence)),
    Math.min(1000 * patience.seconds, LONGEST_TIMER_MS),
  );
  const close = (): void => {
    clearTimeout(watchdog);
    signal?.removeEventListener('abort', close);
    stop.abort();
  };
  signal?.addEventListener('abort', close);
  const fail = (error: unknown): never => {
    const cause = stop.signal.reason ?? error;
    close();
    signal?.throwIfAborted();
    throw describeFailure(cause, proxy);
  };

  const response = await send(url, proxy, headersFor?.(url) ?? {}, stop).catch(fail);
  watchdog.refresh();
  // Some mirrors compress whatever the request says.
  const isZipped = response.headers['content-encoding'] === 'gzip';
  const stream = isZipped ? pipeline(response, createGunzip(), () => {}) : response;
  async function* body(): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of chunksOf(stream)) {
        watchdog.refresh();
        yield chunk;
      }
      // Without a stated length, a body that was stopped looks finished.
      stop.signal.throwIfAborted();
    } catch (error) {
      fail(error);
    } finally {
      close();
    }
  }
  return { status: response.statusCode ?? 0, headers: headersOf(response), body: body(), close };
}

/** A GET that follows redirects, through the environment's proxy. A failure's message is a cause, not a sentence. */
export async function get(address: string, options: RequestOptions): Promise<Reply> {
  let url = new URL(address);
  for (let redirects = 0; redirects <= MOST_REDIRECTS; redirects++) {
    const reply = await getOnce(url, options);
    const location = reply.headers.get('Location');
    if (!location || !REDIRECTS.includes(reply.status)) return reply;
    reply.close();
    url = new URL(location, url);
  }
  throw new Error('too many redirects');
}
