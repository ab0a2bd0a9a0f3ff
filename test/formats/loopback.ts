import { once } from 'node:events';
import { createServer, request as forward, type IncomingMessage } from 'node:http';
import { type AddressInfo, connect, createServer as createTcpServer, type Server, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';

export interface Listening {
  /** Such as `http://127.0.0.1:1234`. */
  address: string;
  port: number;
  close(): Promise<void>;
}

export interface MockProxy extends Listening {
  /** What it was asked to reach. */
  targets: string[];
}

/** The proxy of whoever runs the tests cannot reach this machine's loopback. */
export function clearProxyVariables(): void {
  for (const name of Object.keys(process.env)) if (/^(https?|all|no)_proxy$/i.test(name)) delete process.env[name];
}

export async function listen(server: Server): Promise<Listening> {
  clearProxyVariables();
  const sockets = new Set<Socket>();
  server.on('connection', (socket: Socket) => sockets.add(socket.on('error', () => {})));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  const close = (): Promise<void> =>
    new Promise((resolve) => {
      server.close(() => resolve());
      for (const socket of sockets) socket.destroy();
    });
  return { address: `http://127.0.0.1:${port}`, port, close };
}

function tunnel(client: Duplex, port: number, greeting: string | Uint8Array): void {
  const upstream = connect(port, '127.0.0.1', () => client.write(greeting));
  upstream.on('error', () => client.destroy());
  client.on('close', () => upstream.destroy());
  client.pipe(upstream).pipe(client);
}

/** Whatever host it is asked for, it connects to that port on the loopback. `login` is `user:password`. */
export async function startHttpProxy(login?: string): Promise<MockProxy> {
  const targets: string[] = [];
  const admits = ({ method, url, headers }: IncomingMessage): boolean => {
    targets.push(`${method} ${url}`);
    return !login || headers['proxy-authorization'] === `Basic ${Buffer.from(login).toString('base64')}`;
  };
  const server = createServer((request, response) => {
    if (!admits(request)) return void response.writeHead(407).end();
    const { port, pathname, search } = new URL(request.url ?? '');
    const options = { host: '127.0.0.1', port, path: pathname + search, headers: request.headers };
    forward(options, (answer) => answer.pipe(response.writeHead(answer.statusCode ?? 502, answer.headers)))
      .on('error', () => response.destroy())
      .end();
  });
  server.on('connect', (request, client) => {
    if (admits(request)) tunnel(client, Number(request.url?.split(':')[1]), 'HTTP/1.1 200 OK\r\n\r\n');
    else client.end('HTTP/1.1 403 Forbidden\r\n\r\n');
  });
  return { ...(await listen(server)), targets };
}

/** Likewise for SOCKS 5, without a login. */
export async function startSocksProxy(): Promise<MockProxy> {
  const targets: string[] = [];
  const server = createTcpServer((client) => {
    client.once('data', () => {
      client.write(Uint8Array.of(5, 0));
      client.once('data', (request) => {
        targets.push(request[3] === 3 ? request.subarray(5, -2).toString() : request.subarray(4, -2).join('.'));
        tunnel(client, request.readUInt16BE(request.length - 2), Uint8Array.of(5, 0, 0, 1, 0, 0, 0, 0, 0, 0));
      });
    });
  });
  return { ...(await listen(server)), targets };
}
