import { once } from 'node:events';
import { appendFileSync, readFileSync } from 'node:fs';
import { type AddressInfo, connect } from 'node:net';
import { basename, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { createServer } from 'node:tls';
import test, { type ExecutionContext } from 'ava';
import { type CompareResult, compare, generate, worker } from '../../index.js';
import { packagePath } from '../../paths.js';
import { Job } from '../../pipelines/job.js';
import { parseQueueUrl, tlsFor } from '../../pipelines/long-runs/queue-address.js';
import { QueueConnection } from '../../pipelines/long-runs/queue-connection.js';
import { loadQueuePackages, type Redis } from '../../pipelines/long-runs/queue-packages.js';
import { keyOf, QUEUE_NAME } from '../../pipelines/long-runs/queue-protocol.js';
import { fetchWeights } from '../../pipelines/long-runs/queued-weights.js';
import { refusal, tempFolder } from '../formats/support.js';
import { folderOf, modelOf } from '../models/support.js';
import { rangeFiles, withoutTimes } from '../pipelines/long-run-support.js';
import { bundled, copyFolder, draw, tinyPipeline } from '../pipelines/support.js';
import {
  formCluster,
  freePort,
  hasRedis,
  newCertificate,
  PASSWORD,
  queueUrl,
  redisCli,
  startGate,
  startNode,
  startRedis,
} from './redis-server.js';
import { diffquant, start } from './support.js';

const hasBullMq = await loadQueuePackages().then(
  () => true,
  () => false,
);
const lacking = hasBullMq ? (hasRedis ? undefined : 'redis-server') : 'BullMQ';

function queueTest(title: string, body: (t: ExecutionContext) => Promise<void>): void {
  if (lacking) test.serial.skip(`${title} (skipped: ${lacking} is not installed)`, body);
  else test.serial(title, body);
}

const RUN = { count: 12, steps: 2, threads: 1, recipes: ['rtn:w4a8'] };
const RUN_FLAGS = '-n 12 --steps 2 -t 1 --recipe rtn:w4a8 --json'.split(' ');
const SMALL = { count: 5, steps: 2, threads: 1 };

let alone: Promise<CompareResult> | undefined;

async function assertSameAsAlone(t: ExecutionContext, { results }: CompareResult, state: string): Promise<void> {
  alone ??= compare(RUN);
  t.deepEqual(withoutTimes(results), withoutTimes((await alone).results));
  for (const row of ['row-0', 'row-1']) {
    const seeds = rangeFiles(join(state, row)).flatMap((path) => {
      const [first, end] = basename(path, '.range').split('-').map(Number);
      return Array.from({ length: end - first }, (_, at) => first + at);
    });
    t.deepEqual(
      seeds.toSorted((a, b) => a - b),
      [...Array(RUN.count).keys()],
    );
  }
}

async function until(holds: () => unknown): Promise<void> {
  while (!(await holds())) await setTimeout(20);
}

async function openQueue(t: ExecutionContext) {
  const port = await freePort();
  const server = await startRedis(t, port);
  const queue = queueUrl(port);
  const connection = await QueueConnection.open(queue, new Job({ threads: 1 }));
  t.teardown(() => connection.close());
  const redis = connection.redis as Redis & { call(...words: string[]): Promise<string[]> };
  return { port, server, queue, connection, redis };
}

function startProcess(t: ExecutionContext, args: string[], env = {}) {
  // What a killed process leaves in its temporary folder goes with the test.
  const started = start(args, { TMPDIR: tempFolder(t), ...env });
  t.teardown(async () => {
    started.child.kill('SIGKILL');
    await started.outcome;
  });
  return started;
}

function startWorker(t: ExecutionContext, queue: string) {
  return startProcess(t, ['worker', '--queue', queue, '--lease', '1', '-t', '1']);
}

/** A worker in this process. Stopping it gives its rejection. */
function localWorker(queue: string): () => Promise<unknown> {
  const controller = new AbortController();
  const running = worker({ queue, threads: 1, signal: controller.signal }).catch((error) => error);
  return () => {
    controller.abort('stopped');
    return running;
  };
}

queueTest('two workers, of which one is killed with a range in hand, give the single-process result', async (t) => {
  const { port, queue, redis } = await openQueue(t);
  const [state, gate] = [tempFolder(t), await startGate(t, port)];
  const victim = startWorker(t, gate.url);
  const running = compare({ ...RUN, queue, state });
  await gate.shut;
  const survivor = startWorker(t, queue);
  await until(() => rangeFiles(state).length > 2);
  victim.child.kill('SIGKILL');
  await assertSameAsAlone(t, await running, state);
  t.true((await redis.call('XRANGE', `bull:${QUEUE_NAME}:events`, '-', '+')).flat(2).includes('stalled'));
  survivor.child.kill('SIGTERM');
  t.like(await survivor.outcome, { status: 143 });
});

queueTest('so does a coordinator that is killed and started again', async (t) => {
  const { port, queue } = await openQueue(t);
  const [state, csv, gate] = [tempFolder(t), join(tempFolder(t), 'rows.csv'), await startGate(t, port)];
  const args = ['compare', ...RUN_FLAGS, '--queue', queue, '--state', state, '--csv', csv];
  const first = startProcess(t, args);
  const stop = localWorker(gate.url);
  await until(() => rangeFiles(state).length === 2);
  first.child.kill('SIGKILL');
  t.like(await first.outcome, { status: null, stdout: '' });
  gate.open();
  const { stdout, stderr } = await startProcess(t, args).outcome;
  t.is(await stop(), 'stopped');
  const result: CompareResult = JSON.parse(stdout);
  t.is(result.resumed, 2);
  await assertSameAsAlone(t, result, state);
  t.false([stdout, stderr, readFileSync(csv), readFileSync(join(state, 'run.json'))].join().includes(PASSWORD));
});

queueTest('a worker with another model is refused, and a run outlasts that and a restart of Redis', async (t) => {
  const { port, server, queue } = await openQueue(t);
  const model = copyFolder(t, bundled('fashion-dit'));
  appendFileSync(join(model, 'scheduler', 'scheduler_config.json'), '\n');
  const options = { ...SMALL, recipe: 'rtn:w8a8', class: 'bag', cfgScale: 2 };
  const running = generate({ ...options, queue });
  await t.throwsAsync(worker({ queue, model, threads: 1 }), refusal(/is another model than the run's fashion-dit/));
  await server.kill();
  await startRedis(t, port);
  const stop = localWorker(queue);
  t.deepEqual((await running).images, await draw(options));
  t.is(await stop(), 'stopped');
});

queueTest('a quantized decoder and text encoder reach the worker with their denoiser', async (t) => {
  const { queue } = await openQueue(t);
  const options = { model: tinyPipeline('sd1'), prompt: 'a fox', steps: 1, threads: 1, recipe: 'fast:w8a8' };
  const stop = localWorker(queue);
  t.deepEqual((await generate({ ...options, queue })).images, await draw(options));
  t.is(await stop(), 'stopped');
});

queueTest(
  'a cluster runs the queue through any node, and a run outlasts a restart of the node with its tasks',
  async (t) => {
    const nodes = [await startNode(t), await startNode(t), await startNode(t)];
    await t.throwsAsync(worker({ queue: queueUrl(nodes[0].port) }), refusal(/the cluster is down/));
    await formCluster(nodes);
    await t.throwsAsync(worker({ queue: `${queueUrl(nodes[0].port)}/1` }), refusal(/not allowed in cluster mode/));
    const keysAt = ({ port }, pattern: string): string => redisCli(port, 'KEYS', pattern).trim();
    const holder = () => nodes.find((node) => keysAt(node, '*:wait'));
    const options = { ...SMALL, recipe: 'rtn:w8a8' };
    const running = generate({ ...options, queue: queueUrl(nodes[0].port) });
    await Promise.race([running, until(holder)]);
    const victim = holder();
    const survivor = nodes.findLast((node) => node !== victim);
    await victim.kill();
    await t.throwsAsync(worker({ queue: queueUrl(survivor.port) }), refusal(/^Cannot reach the queue/));
    await victim.start();
    await until(() => redisCli(victim.port, 'CLUSTER', 'INFO').includes('state:ok'));
    const stop = localWorker(queueUrl(survivor.port));
    t.deepEqual((await running).images, await draw(options));
    t.is(await stop(), 'stopped');
    t.is(nodes.map((node) => keysAt(node, keyOf('weights', '*'))).join(''), '');
  },
);

queueTest('so does a cluster of one node, behind TLS that needs the name of the server', async (t) => {
  const [node, { key, cert }] = [await startNode(t), newCertificate(t)];
  await formCluster([node]);
  const names = new Set<unknown>();
  const proxy = createServer({ key: readFileSync(key), cert: readFileSync(cert) }, (client) => {
    names.add(client.servername);
    const server = connect(node.port, '127.0.0.1');
    client.pipe(server).pipe(client);
    for (const socket of [client, server]) socket.on('error', () => client.destroy());
  }).listen(0, '127.0.0.1');
  t.teardown(() => void proxy.close());
  await once(proxy, 'listening');
  const secure = `rediss://:${PASSWORD}@localhost:${(proxy.address() as AddressInfo).port}`;
  await t.throwsAsync(worker({ queue: secure }), refusal(/self.signed certificate/));
  startProcess(t, ['worker', '--queue', secure, '-t', '1'], { NODE_EXTRA_CA_CERTS: cert });
  t.deepEqual((await generate({ ...SMALL, queue: queueUrl(node.port) })).images, await draw(SMALL));
  t.deepEqual([...names], ['localhost']);
});

test('each node is asked for by its own name, or else by the name in the URL, and never by an address', (t) => {
  const tls = (node: string, url: string) => tlsFor(node, parseQueueUrl(url));
  t.deepEqual(tls('b.example', 'rediss://a.example'), { servername: 'b.example' });
  t.deepEqual(tls('127.0.0.2', 'REDISS://a.example'), { servername: 'a.example' });
  t.deepEqual(tls('::1', 'rediss://[::1]'), {});
  t.is(tls('a.example', 'redis://a.example'), undefined);
  t.like(parseQueueUrl('redis://m%40e:a%2Fb@[::1]/3'), {
    host: '::1',
    port: 6379,
    db: 3,
    login: { username: 'm@e', password: 'a/b' },
  });
});

queueTest('what comes from the queue is checked', async (t) => {
  const { queue, connection, redis } = await openQueue(t);
  const running = generate({ ...SMALL, queue });
  await until(async () => (await redis.call('KEYS', keyOf('order', '*'))).length > 0);
  const [order] = await redis.call('KEYS', keyOf('order', '*'));
  await redis.hset(order.replace('order', 'results'), '0-1', 'no images');
  await until(async () => !(await redis.hexists(order.replace('order', 'results'), '0-1')));
  const tasks = new connection.bullmq.Queue(QUEUE_NAME, { connection: redis });
  await tasks.addBulk([{ name: 'range', data: { order: 7 }, opts: {} }]);
  await tasks.close();
  const ignored: string[] = [];
  while (ignored.length === 0) ignored.push(...(await worker({ queue, threads: 1, idle: 1 })).warnings);
  const stop = localWorker(queue);
  const { images, warnings } = await running;
  t.deepEqual(images, await draw(SMALL));
  t.regex(warnings.join(), /A result from the queue.*sampled again/);
  await stop();
  t.regex(ignored.join(), /A task from the queue: "order" is 7.*ignored/);

  const fetching = (): Promise<boolean> => fetchWeights(connection, 'digest', tempFolder(t), new Job({ threads: 1 }));
  await redis.hset(keyOf('weights', 'digest'), '0', 'other bytes');
  await redis.hset(keyOf('weights', 'digest'), 'contents', '["../config.json"]');
  await t.throwsAsync(fetching(), refusal(/expected a plain file name/));
  await redis.hset(keyOf('weights', 'digest'), 'contents', '["config.json"]');
  await t.throwsAsync(fetching(), refusal(/are damaged/));
});

queueTest('a queue that is down, a wrong password and a bad URL get one line without the password', async (t) => {
  const { port } = await openQueue(t);
  const mistakes: [string, RegExp][] = [
    [queueUrl(await freePort()), /^Cannot reach the queue at redis:\/\/127.0.0.1:\d+ \(.*ECONNREFUSED/],
    [queueUrl(port, `${PASSWORD}!`), /^Cannot reach the queue .*WRONGPASS/],
    [queueUrl(port, `1/${PASSWORD}`), /^A queue is a URL/],
    [queueUrl(port, `${PASSWORD}%ff`), /^A queue is a URL/],
    [queueUrl(port).replace('redis', 'http'), /^A queue is a URL/],
  ];
  for (const [queue, message] of mistakes) {
    for (const run of [() => worker({ queue }), () => compare({ ...RUN, queue, onProgress: () => t.fail() })]) {
      t.false((await t.throwsAsync(run, refusal(message))).message.includes(PASSWORD));
    }
  }
});

test.serial('a mistyped flag does not print the password', async (t) => {
  const { stderr } = await diffquant('generate', '-o', 'a.png', `--queu=${queueUrl(1)}`);
  t.regex(stderr, /^error: unknown option '--queu=redis:\/\/…@127/);
});

test.serial('without BullMQ, a queue gets one line that says what to install', async (t) => {
  const asUrl = (code: string): string => `data:text/javascript,${encodeURIComponent(code)}`;
  const hook = asUrl(`export const resolve = (name, _, next) => next(name === 'bullmq' ? 'not-installed' : name);`);
  const hide = asUrl(`import { register } from 'node:module'; register(${JSON.stringify(hook)});`);
  const { outcome } = start(['worker', '--queue', queueUrl(await freePort())], { NODE_OPTIONS: `--import=${hide}` });
  t.like(await outcome, {
    status: 1,
    stderr: 'error: A queue needs optional packages; run "npm install bullmq ioredis"\n',
  });
});

queueTest("a worker has the run's VAE, LoRA and embedding, and weighs its prompt", async (t) => {
  const { queue } = await openQueue(t);
  const [lora, embedding] = ['kohya.safetensors:0.5', 'Sketchy.pt:ink'].map((name) =>
    packagePath('test', 'fixtures', 'add-ons', name),
  );
  const words = { prompt: 'an (ink:1.5) fox', weightedPrompts: true, embedding };
  const run = { model: tinyPipeline('sd1'), vae: folderOf(t, modelOf('vae-tiny')), lora, ...words, steps: 1 };
  t.teardown(localWorker(queue) as () => Promise<void>);
  t.deepEqual(await draw({ ...run, queue }), await draw(run));
});
