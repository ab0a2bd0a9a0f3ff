import { isIP } from 'node:net';
import { UserError } from '../../errors.js';

const DEFAULT_PORT = 6379;

export interface QueueAddress {
  readonly host: string;
  readonly port: number;
  readonly db: number;
  readonly isTls: boolean;
  readonly login: { readonly username?: string; readonly password?: string };
  /** The part of the URL that messages may show. */
  readonly shown: string;
}

function readUrl(text: string): QueueAddress | undefined {
  const url = new URL(text);
  // A password with an unescaped "/", "?" or "#" would end up in the host or the path.
  const isPlain = url.host && /^(\/\d*)?$/.test(url.pathname + url.search + url.hash);
  if (!/^rediss?:$/.test(url.protocol) || !isPlain) return undefined;
  const [username, password] = [url.username, url.password].map((part) => decodeURIComponent(part) || undefined);
  return {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port || DEFAULT_PORT),
    db: Number(url.pathname.slice(1)),
    isTls: url.protocol === 'rediss:',
    login: { username, password },
    shown: `${url.protocol}//${url.host}${url.pathname}`,
  };
}

export function parseQueueUrl(text: string): QueueAddress {
  try {
    const address = readUrl(text);
    if (address) return address;
  } catch {
    // The parser's own error would hold the password.
  }
  throw new UserError('A queue is a URL of the form redis://[user:password@]host[:port][/database], percent-encoded');
}

/**
 * Node sends no server name unless it is told to, and hosted servers route by it. A name may not be an IP address, so
 * a node of a cluster that announces one is expected to have the certificate of the host in the URL.
 */
export function tlsFor(node: string, { host, isTls }: QueueAddress): { servername?: string } | undefined {
  if (!isTls) return undefined;
  const servername = [node, host].find((name) => !isIP(name));
  return servername ? { servername } : {};
}
