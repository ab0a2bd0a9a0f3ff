// The proxy variables, read as Python's HTTP client reads them.
import type { Agent } from 'node:http';
import { BlockList, isIP } from 'node:net';
import { UserError } from '../../errors.js';

export interface ProxySetting {
  readonly url: URL;
  /** The variable that named it. */
  readonly variable: string;
}

/** The lower-case spelling wins, even when it is empty. */
function spellingOf(name: string, env: NodeJS.ProcessEnv): string {
  return env[name] === undefined ? name.toUpperCase() : name;
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIP(address) === 6 ? 'ipv6' : 'ipv4';
}

function isInNetwork(host: string, address: string, prefix: string | undefined): boolean {
  const width = isIP(address) === 6 ? 128 : 32;
  const bits = Number(prefix ?? width);
  if (isIP(host) !== isIP(address) || bits > width) return false;
  const network = new BlockList();
  network.addSubnet(address, bits, familyOf(address));
  return network.check(host, familyOf(host));
}

/** An entry is `*`, a domain, an address or a network, and may have a scheme and a port. */
function isExempt(target: URL, entry: string): boolean {
  if (entry === '*') return true;
  const [, scheme, rest, prefix] = /^(?:(\w+):\/\/)?(.*?)(?:\/(\d+)?)?$/s.exec(entry) ?? [];
  const [bracketed, port] = isIP(rest) ? [rest] : rest.split(/:(?=\d+$)/);
  if (scheme && scheme !== 'all' && `${scheme}:` !== target.protocol) return false;
  if (port && port !== (target.port || (target.protocol === 'https:' ? '443' : '80'))) return false;
  const [name, host] = [bracketed, target.hostname].map((text) => text.replace(/^\[|\]$/g, ''));
  if (isIP(name)) return isInNetwork(host, name, prefix);
  if (/^\*?\./.test(name)) return host.endsWith(name.replace('*', ''));
  return name !== '' && (host === name || (!scheme && host.endsWith(`.${name}`)));
}

export function proxyFor(target: URL, env: NodeJS.ProcessEnv = process.env): ProxySetting | undefined {
  const variable = [`${target.protocol.slice(0, -1)}_proxy`, 'all_proxy']
    .map((name) => spellingOf(name, env))
    .find((name) => env[name]);
  const exemptions = (env[spellingOf('no_proxy', env)] ?? '').toLowerCase().split(',');
  if (!variable || exemptions.some((entry) => isExempt(target, entry.trim()))) return undefined;
  const value = String(env[variable]).trim();
  // A SOCKS proxy looks names up itself: those who need one often cannot.
  const address = value.includes('://') ? value.replace(/^socks5?:/i, 'socks5h:') : `http://${value}`;
  if (/^(https?|socks5h):/i.test(address) && URL.canParse(address)) return { url: new URL(address), variable };
  // The value may hold a password.
  throw new UserError(`${variable} is not the address of an http, https or socks5 proxy`);
}

/** An agent for one request. `signal` ends its talk with the proxy, which ending the request would not. */
export async function agentFor(target: URL, { url }: ProxySetting, signal: AbortSignal): Promise<Agent> {
  if (url.protocol === 'socks5h:') return new (await import('socks-proxy-agent')).SocksProxyAgent(url);
  if (target.protocol === 'https:') return new (await import('https-proxy-agent')).HttpsProxyAgent(url, { signal });
  return new (await import('http-proxy-agent')).HttpProxyAgent(url);
}
