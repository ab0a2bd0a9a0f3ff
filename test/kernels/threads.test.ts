import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import test from 'ava';
import { usableCores } from '../../kernels/cores.js';
import { configure } from '../../kernels/runtime.js';
import { digestOfProduct } from './product-digest.js';

const onLinux = process.platform === 'linux' ? test.serial : test.serial.skip;
const threadCount = (): number => readdirSync('/proc/self/task').length;

/** A thread that has been joined is listed for a moment longer. */
async function threadCountSettlingAt(expected: number): Promise<number> {
  for (let tries = 0; tries < 250 && threadCount() !== expected; tries++) await setTimeout(20);
  return threadCount();
}

function startWorker(workerData: { threads: number; seed: number; rounds: number; ending?: string }) {
  const url = new URL('./product-worker.js', import.meta.url);
  const fromSource = `import('tsx/esm/api').then(({ register }) => { register(); return import('${url}'); })`;
  const isSource = import.meta.url.endsWith('.ts');
  const worker = new Worker(isSource ? fromSource : url, { workerData, eval: isSource, execArgv: [] });
  const messages: string[] = [];
  worker.on('message', (digest) => messages.push(digest)).on('error', ({ message }) => messages.push(message));
  return { worker, ended: new Promise<string[]>((resolve) => worker.on('exit', () => resolve(messages))) };
}

// First, so that the addon is unloaded with the last worker that used it.
onLinux('workers that end, fail, exit or are terminated in mid-product leave no threads', async (t) => {
  await startWorker({ threads: 1, seed: 0, rounds: 1 }).ended;
  await setTimeout(100);
  const before = threadCount();
  const ending = ['return', 'throw', 'exit'].map((how) => startWorker({ threads: 2, seed: 0, rounds: 3, ending: how }));
  t.deepEqual(
    (await Promise.all(ending.map(({ ended }) => ended))).map((messages) => messages.length),
    [1, 2, 1],
  );
  const endless = [2, 3, 4].map((threads) => startWorker({ threads, seed: 0, rounds: Infinity }).worker);
  await Promise.all(endless.map((worker) => once(worker, 'message')));
  t.true(threadCount() >= before + 2 * endless.length);
  await Promise.all(endless.map((worker) => worker.terminate()));
  t.is(await threadCountSettlingAt(before), before);
});

test.serial('workers and the main thread compute at once, each with its own pool, and get the same bits', async (t) => {
  const counts = [1, 2, 16];
  const expected = [0, 1, 2, 3].map((seed) => digestOfProduct(seed, 1));
  t.is(new Set(expected).size, expected.length);
  const workers = counts.map((threads, seed) => startWorker({ threads, seed, rounds: 100 }));
  let results: string[][] | undefined;
  Promise.all(workers.map(({ ended }) => ended)).then((all) => {
    results = all;
  });
  const own = new Set<string>();
  for (let round = 0; !results; round++) {
    own.add(digestOfProduct(3, 1 + ((round >> 3) % 3)));
    await setImmediate();
  }
  t.deepEqual(
    [...results, [...own]],
    expected.map((digest) => [digest]),
  );
});

onLinux('no more than two threads are started for each core', async (t) => {
  configure({ threads: 1 });
  await setTimeout(100);
  const expected = threadCount() + Math.min(1024, 2 * usableCores()) - 1;
  t.is(configure({ threads: 1024 }).threads, 1024);
  t.is(await threadCountSettlingAt(expected), expected);
});
