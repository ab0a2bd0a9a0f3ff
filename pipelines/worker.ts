import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { z } from 'zod';
import { UserError } from '../errors.js';
import { oneLine } from '../formats/file-errors.js';
import { parseWith } from '../formats/files.js';
import { checkWhole, Job } from './job.js';
import { type AddOns, locateAddOns, withAddOns } from './loading/add-ons.js';
import { type NativeModel, openModel, recipeOf } from './loading/model.js';
import { locateModel, type ModelFiles, type ModelOptions, withVae } from './loading/model-files.js';
import { locateVae, type OtherVae } from './loading/other-vae.js';
import { partsGiven } from './loading/parts.js';
import { withDenoiser } from './loading/variants.js';
import { drawRanges } from './long-runs/draw-ranges.js';
import { digestOfModel } from './long-runs/identity.js';
import { QueueConnection } from './long-runs/queue-connection.js';
import {
  FAILURE,
  KEPT_SECONDS,
  keyOf,
  type Order,
  orderSchema,
  parseMessage,
  QUEUE_NAME,
  taskSchema,
} from './long-runs/queue-protocol.js';
import { DENOISER, fetchWeights } from './long-runs/queued-weights.js';
import { encodeRange } from './long-runs/range-record.js';
import { rangeName } from './long-runs/ranges.js';
import { encodePrompts, openPromptEncoder } from './sampling/prompts.js';
import { planRun, type Run } from './sampling/run.js';
import { type Engine, nativeEngine, type Range, warmUp } from './sampling/sample-images.js';
import { withScratchFolder } from './scratch.js';
import { VERSION } from './version.js';

const LEASE_SECONDS = 30;
const LONGEST_SECONDS = 1_000_000;
const WATCH_MILLISECONDS = 100;

const releaseSchema = z.looseObject({ release: z.string() });

export interface WorkerOptions extends Omit<ModelOptions, 'base'> {
  /** A `redis://` or `rediss://` URL, of a server or of any node of a cluster. */
  readonly queue: string;
  /** Where this machine has the model. By default, the worker looks where the coordinator found it. */
  readonly model?: string;
  /** Likewise for a VAE that the run has swapped in. */
  readonly vae?: string;
  /** Stops after this many seconds without work. By default, only the signal stops it. */
  readonly idle?: number;
  /** The seconds of silence after which this worker's range goes to another; 30 by default. */
  readonly lease?: number;
}

export interface WorkerResult {
  /** How many it sampled. */
  readonly images: number;
  readonly warnings: string[];
}

interface Prepared {
  readonly id: string;
  readonly engine: Engine;
  readonly run: Run;
  readonly name: string;
}

/** Does tasks one at a time. What it throws is the fault of this worker, which must then leave the task to others. */
class TaskRunner {
  images = 0;
  private prepared?: Prepared;

  constructor(
    private readonly queue: QueueConnection,
    private readonly copies: { readonly model?: ModelFiles; readonly vae?: OtherVae; readonly addOns?: AddOns },
    private readonly scratch: string,
    private readonly job: Job,
  ) {}

  async take(data: unknown): Promise<void> {
    const { queue } = this;
    const task = this.unlessMalformed(() => parseWith(taskSchema, data, 'A task from the queue'));
    if (!task) return;
    const { order: id, ...range } = task;
    const text = await queue.ask(queue.redis.get(keyOf('order', id)));
    // Its coordinator has finished or died.
    if (text === null) return;
    if (this.prepared?.id !== id) await this.prepare(id, text);
    if (this.prepared?.id !== id) return;
    const result = await this.sample(this.prepared, range);
    await queue.ask(queue.redis.hset(keyOf('results', id), rangeName(range), result));
    await queue.ask(queue.redis.expire(keyOf('results', id), KEPT_SECONDS));
  }

  private unlessMalformed<Value>(read: () => Value): Value | undefined {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
      this.job.warn(`${error.message}; it was ignored`);
      return undefined;
    }
  }

  private readOrder(text: string): Order | undefined {
    const what = 'An order from the queue';
    const release = this.unlessMalformed(() => parseMessage(releaseSchema, text, what))?.release;
    if (release !== undefined && release !== VERSION) {
      throw new UserError(oneLine(`The run needs diffquant ${release}, and this worker is ${VERSION}; install that`));
    }
    return this.unlessMalformed(() => parseMessage(orderSchema, text, what));
  }

  private async openSameModel(wanted: Order['model']): Promise<NativeModel> {
    const { name, revision, convention, vae, digest } = wanted;
    const addOns = this.copies.addOns ?? (await locateAddOns(wanted, this.job));
    const plain =
      this.copies.model ?? (await locateModel({ model: name, revision, convention, ...partsGiven(wanted) }, this.job));
    const files = withAddOns(withVae(plain, this.copies.vae ?? (await locateVae(vae, this.job))), addOns);
    const own = await digestOfModel(files, this.job);
    if (own === digest) return openModel(files, this.job);
    throw new UserError(
      oneLine(
        `This worker's ${files.name} (${own.slice(0, 8)}) is another model than the run's ${name} ` +
          `(${digest.slice(0, 8)}); give -m a copy of that one${files.vae ? ', and --vae one of its VAE' : ''}`,
      ),
    );
  }

  private async prepare(id: string, text: string): Promise<void> {
    const { job } = this;
    const order = this.readOrder(text);
    if (!order) return;
    this.prepared = undefined;
    let model = await this.openSameModel(order.model);
    if (order.weights) {
      const folder = join(this.scratch, 'quantized');
      rmSync(folder, { recursive: true, force: true });
      mkdirSync(folder);
      if (!(await fetchWeights(this.queue, order.weights, folder, job))) return;
      model = withDenoiser(model, join(folder, DENOISER));
    }
    const run = this.unlessMalformed(() => planRun(model, order.settings, model.denoiser.quantization));
    if (!run) return;
    // A worker's job never ends, so it must not remember every run's prompts.
    const encoded = await encodePrompts(model, run.prompts, job, await openPromptEncoder(model));
    const engine = await nativeEngine(model, encoded, job);
    this.prepared = { id, engine, run, name: recipeOf(model.denoiser) };
  }

  /** A fault in the model would stop any worker alike, so it goes to the coordinator. */
  private async sample({ engine, run, name }: Prepared, range: Range): Promise<Buffer | string> {
    const { job } = this;
    let result: Buffer | string = '';
    try {
      if (this.images === 0) await warmUp(engine, run, job);
      await drawRanges(engine, run, { ranges: [range], task: `Sampling ${name}`, job }, (record) => {
        result = encodeRange(record);
        this.images += record.images.count;
      });
    } catch (error) {
      if (!(error instanceof UserError) || job.options.signal?.aborted) throw error;
      result = FAILURE + error.message;
    }
    return result;
  }
}

async function serve(queue: QueueConnection, runner: TaskRunner, lease: number, idle: number): Promise<void> {
  let current: Promise<void> | undefined;
  let lastWork = performance.now();
  let isClosing = false;
  const take = async ({ data }: { data: unknown }): Promise<void> => {
    if (isClosing || queue.stopped.aborted) return;
    // A task that ends without a result is queued again by its coordinator.
    current = runner.take(data).catch((error) => queue.stop(error));
    await current;
    [current, lastWork] = [undefined, performance.now()];
    if (queue.stopped.aborted) void consumer.close(true);
  };
  const consumer = new queue.bullmq.Worker(QUEUE_NAME, take, {
    ...queue.bullMqOptions,
    lockDuration: 1000 * lease,
    stalledInterval: 500 * lease,
    // A task that lost its worker is not at fault, however often that happens.
    maxStalledCount: Number.MAX_SAFE_INTEGER,
  });
  // The connection reports its own failures, and a lost lock costs only a range that is sampled twice.
  consumer.on('error', () => {});
  while (!queue.stopped.aborted && (current || performance.now() - lastWork < 1000 * idle)) {
    await setTimeout(WATCH_MILLISECONDS);
  }
  isClosing = true;
  await current;
  await queue.briefly(consumer.close(true));
  queue.stopped.throwIfAborted();
}

/** Samples images for `generate` and `compare` jobs that were given the same queue. */
export async function worker(options: WorkerOptions): Promise<WorkerResult> {
  const job = new Job(options);
  const lease = checkWhole('The lease, in seconds,', options.lease ?? LEASE_SECONDS, 1, LONGEST_SECONDS);
  const idle =
    options.idle === undefined
      ? Number.POSITIVE_INFINITY
      : checkWhole('The idle time, in seconds,', options.idle, 1, LONGEST_SECONDS);
  if (options.model === undefined && (options.revision ?? options.motionAdapter ?? options.convention) !== undefined) {
    throw new UserError('A revision, a convention or a motion adapter needs -m');
  }
  if (options.model === undefined && Object.keys(partsGiven(options)).length > 0)
    throw new UserError('--config, --denoiser and --text-encoder need -m');
  const vae = await locateVae(options.vae, job);
  const addOns = await locateAddOns(options, job);
  const plain = { ...options, vae: undefined, lora: undefined, embedding: undefined };
  const model = options.model === undefined ? undefined : await locateModel(plain, job);
  const queue = await QueueConnection.open(options.queue, job);
  try {
    return await withScratchFolder(async (scratch) => {
      const runner = new TaskRunner(queue, { model, vae, addOns }, scratch, job);
      await serve(queue, runner, lease, idle);
      return { images: runner.images, warnings: job.warnings };
    });
  } finally {
    queue.close();
  }
}
