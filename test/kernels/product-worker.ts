// A worker thread that multiplies for as long as it is told to, and reports each different result.
import { parentPort, workerData } from 'node:worker_threads';
import { digestOfProduct } from './product-digest.js';

const { threads, seed, rounds, ending } = workerData;
const digests = new Set<string>();
for (let round = 0; round < rounds; round++) {
  const digest = digestOfProduct(seed, threads);
  if (!digests.has(digest)) parentPort.postMessage(digest);
  digests.add(digest);
}
if (ending === 'throw') throw new Error('on purpose');
if (ending === 'exit') process.exit(0);
