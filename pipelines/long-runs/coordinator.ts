import { setTimeout } from 'node:timers/promises';
import { UserError } from '../../errors.js';
import { sha256Of } from '../../formats/digests.js';
import { fileError, oneLine } from '../../formats/file-errors.js';
import type { Job } from '../job.js';
import type { Model } from '../loading/model.js';
import { type Run, settingsOf } from '../sampling/run.js';
import { imagesIn, type Range } from '../sampling/sample-images.js';
import type { QueueConnection } from './queue-connection.js';
import { FAILURE, keyOf, type Order, QUEUE_NAME } from './queue-protocol.js';
import { offerWeights } from './queued-weights.js';
import { decodeRange, type RangeRecord } from './range-record.js';
import { rangeName } from './ranges.js';

const POLL_MILLISECONDS = 200;
/** Ranges in the queue at once. It bounds the memory of Redis, and the number of workers that can be busy. */
const WINDOW = 1024;
/** Workers drop the tasks of a coordinator that has been silent for this long. */
const ORDER_SECONDS = 60;
const MOST_BAD_RESULTS = 10;

interface Request {
  readonly order: Order;
  readonly model: Model;
  readonly run: Run;
  /** The folder of the weights that the order names. */
  readonly denoiser?: string;
}

function readResult(bytes: Buffer, range: Range, { model, run }: Request): RangeRecord {
  const origin = 'A result from the queue';
  const record = decodeRange(bytes, range, origin);
  const { frames, height, width, channels } = record.images;
  const wanted = settingsOf(model, run);
  const hasChannels = model.vae ? [1, 3].includes(channels) : channels === run.shape.channels;
  if (frames === wanted.frames && height === wanted.height && width === wanted.width && hasChannels) return record;
  const size = `${width}×${height}×${channels}${frames ? ` in ${frames} frames` : ''}`;
  throw fileError(origin, `its images are ${size}, which this model does not make`);
}

/**
 * Has workers sample the ranges, and delivers each once. Redis holds nothing that cannot be made again: every round
 * queues whatever is neither delivered nor under way, which mends the loss of a worker, a coordinator or the server.
 */
export async function drawOnWorkers(
  connection: QueueConnection,
  request: Request,
  { ranges, task, job }: { ranges: readonly Range[]; task: string; job: Job },
  deliver: (record: RangeRecord) => void,
): Promise<void> {
  const { redis, bullmq } = connection;
  const { order, denoiser } = request;
  const text = JSON.stringify(order);
  const id = sha256Of(text);
  const results = keyOf('results', id);
  const jobId = (range: Range): string => `${id.slice(0, 16)}-${rangeName(range)}`;
  const queue = new bullmq.Queue(QUEUE_NAME, connection.bullMqOptions);
  // The connection reports its own failures.
  queue.on('error', () => {});
  const pending = new Map<string, Range>();
  const total = imagesIn(ranges);
  let [next, done, badResults] = [0, 0, 0];

  const accept = (range: Range, bytes: Buffer): void => {
    if (bytes.toString('utf8', 0, FAILURE.length) === FAILURE) {
      throw new UserError(oneLine(`A worker failed: ${bytes.toString('utf8', FAILURE.length)}`));
    }
    let record: RangeRecord;
    try {
      record = readResult(bytes, range, request);
    } catch (error) {
      if (!(error instanceof UserError) || ++badResults > MOST_BAD_RESULTS) throw error;
      job.warn(`${error.message}; it was sampled again`);
      return;
    }
    deliver(record);
    pending.delete(rangeName(range));
    done += record.images.count;
  };

  try {
    while (done < total) {
      for (; pending.size < WINDOW && next < ranges.length; next++) pending.set(rangeName(ranges[next]), ranges[next]);
      if (order.weights && denoiser) await offerWeights(connection, order.weights, denoiser);
      await connection.ask(redis.set(keyOf('order', id), text, 'EX', ORDER_SECONDS));
      // Tasks before results: one that finishes in between is then seen in either.
      const underWay = new Set(await connection.ask(queue.getRanges(['wait', 'active'], 0, -1)));
      for (const name of await connection.ask(redis.hkeys(results))) {
        const range = pending.get(name);
        const bytes = range && (await connection.ask(redis.hgetBuffer(results, name)));
        if (range && bytes) accept(range, bytes);
        await connection.ask(redis.hdel(results, name));
      }
      const tasks = [...pending.values()]
        .filter((range) => !underWay.has(jobId(range)))
        .map((range) => ({
          name: 'range',
          data: { order: id, ...range },
          opts: { jobId: jobId(range), removeOnComplete: true, removeOnFail: true },
        }));
      if (tasks.length > 0) await connection.ask(queue.addBulk(tasks));
      await job.advance(done > 0 ? task : 'Waiting for workers', done / total);
      if (done < total) await setTimeout(POLL_MILLISECONDS);
    }
  } finally {
    const keys = [keyOf('order', id), results, ...(order.weights ? [keyOf('weights', order.weights)] : [])];
    await connection.briefly(Promise.all([...keys.map((key) => redis.del(key)), queue.close()]));
  }
}
