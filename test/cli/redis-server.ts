import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import type { ExecutionContext } from 'ava';
import { tempFolder } from '../formats/support.js';

export const PASSWORD = 'open-sesame';

export const hasRedis: boolean = spawnSync('redis-server', ['--version']).status === 0;

export async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

export function queueUrl(port: number, password: string = PASSWORD): string {
  return `redis://:${password}@127.0.0.1:${port}`;
}

/** An empty server for one test. */
export async function startRedis(t: ExecutionContext, port: number, more = {}): Promise<{ kill(): Promise<unknown> }> {
  const settings = {
    port: String(port),
    bind: '127.0.0.1',
    requirepass: PASSWORD,
    save: '',
    dir: tempFolder(t),
    ...more,
  };
  const server = spawn(
    'redis-server',
    Object.entries(settings).flatMap(([name, value]) => [`--${name}`, value]),
  );
  const closed = once(server, 'close');
  const kill = (): Promise<unknown> => {
    server.kill('SIGKILL');
    return closed;
  };
  t.teardown(async () => void (await kill()));
  let log = '';
  await new Promise((resolve, reject) => {
    closed.then(() => reject(new Error(`Redis did not start: ${log}`)));
    server.stdout.on('data', (data) => {
      log += data;
      if (log.includes('Ready to accept connections')) resolve(undefined);
    });
  });
  return { kill };
}

export function redisCli(port: number, ...words: (string | number)[]): string {
  const env = { ...process.env, REDISCLI_AUTH: PASSWORD };
  return execFileSync('redis-cli', ['-h', '127.0.0.1', '-p', port, ...words].map(String), { env, encoding: 'utf8' });
}

/** A node of a cluster, which has the same slots and peers when it is started again. */
export async function startNode(t: ExecutionContext, more = {}) {
  const [port, bus] = [await freePort(), await freePort()];
  const settings = { 'cluster-enabled': 'yes', 'cluster-port': String(bus), dir: tempFolder(t), ...more };
  const start = () => startRedis(t, port, settings);
  return { port, bus, start, ...(await start()) };
}

/** Shares the slots evenly between the nodes, and waits until all agree. */
export async function formCluster(nodes: readonly { port: number; bus: number }[]): Promise<void> {
  const firstSlot = (index: number): number => Math.floor((16384 * index) / nodes.length);
  for (const [index, { port }] of nodes.entries()) {
    redisCli(port, 'CLUSTER', 'ADDSLOTSRANGE', firstSlot(index), firstSlot(index + 1) - 1);
    for (const peer of nodes.slice(0, index)) redisCli(port, 'CLUSTER', 'MEET', '127.0.0.1', peer.port, peer.bus);
  }
  while (!nodes.every(({ port }) => redisCli(port, 'CLUSTER', 'INFO').includes('state:ok'))) await setTimeout(100);
}

/** A self-signed certificate for "localhost" alone. */
export function newCertificate(t: ExecutionContext): { key: string; cert: string } {
  const folder = tempFolder(t);
  const [key, cert] = [join(folder, 'key.pem'), join(folder, 'cert.pem')];
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost'.split(' ');
  execFileSync('openssl', [...request, '-keyout', key, '-out', cert], { stdio: 'ignore' });
  return { key, cert };
}

/**
 * Stands between a worker and the server, and holds back all that the worker sends from its third result on. So a test
 * finds it in mid-run, with a range in hand, however fast the machine is.
 */
export async function startGate(
  t: ExecutionContext,
  port: number,
): Promise<{ url: string; shut: Promise<unknown>; open(): void }> {
  let results = 0;
  let held: (() => void)[] | undefined;
  const gate = createServer((client) => {
    const server = connect(port, '127.0.0.1');
    server.pipe(client);
    for (const socket of [client, server]) socket.on('error', () => client.destroy());
    client.on('close', () => server.destroy());
    client.on('data', (data) => {
      if (/hset\r\n\$\d+\r\ndiffquant:results/i.test(data.toString('latin1')) && ++results === 3) {
        held = [];
        gate.emit('shut');
      }
      if (held) held.push(() => server.write(data));
      else server.write(data);
    });
  }).listen(0, '127.0.0.1');
  t.teardown(() => void gate.close());
  await once(gate, 'listening');
  const open = (): void => {
    for (const send of held ?? []) send();
    held = undefined;
  };
  return { url: queueUrl((gate.address() as AddressInfo).port), shut: once(gate, 'shut'), open };
}
