// The calling side of a pipeline's thread.
import { Worker } from 'node:worker_threads';
import { UserError } from '../../errors.js';
import { messageOf, oneLine } from '../../formats/file-errors.js';
import type { JobOptions } from '../job.js';
import { type Order, type Reply, type Request, receivedError } from './messages.js';
// So that whatever compiles this file compiles the thread's too.
import type {} from './thread-main.js';

/**
 * The thread starts from a line of code, since the application's flags pass to it, and `--input-type` forbids a file.
 * From source it needs tsx, which on Node 20 hooks only the main thread.
 */
function startingCode(): string {
  const importOf = (url: string | URL): string => `import(${JSON.stringify(url)})`;
  if (!import.meta.url.endsWith('.ts')) return importOf(new URL('thread-main.js', import.meta.url));
  const main = importOf(new URL('thread-main.ts', import.meta.url));
  return `${importOf(import.meta.resolve('tsx/esm/api'))}.then((tsx) => tsx.register()).then(() => ${main})`;
}

export class ModelThread {
  private readonly worker = new Worker(startingCode(), { eval: true, name: 'diffquant' });
  /** Settles when the thread has ended and its memory is free. */
  private readonly ended: Promise<void>;
  private failure?: UserError;
  private listener?: (reply: Reply | UserError) => void;

  constructor() {
    let cause: unknown;
    this.worker.on('message', (reply: Reply) => this.listener?.(reply));
    this.worker.on('error', (error) => {
      cause = error;
    });
    this.ended = new Promise((resolve) => {
      this.worker.once('exit', (status) => {
        const why = cause ? oneLine(messageOf(cause)) : `status ${status}`;
        const message = `The pipeline's thread has stopped (${why}); load the model again`;
        this.failure = new UserError(message, { code: 'PIPELINE_CLOSED', cause });
        this.listener?.(this.failure);
        resolve();
      });
    });
  }

  private send(order: Order): void {
    this.worker.postMessage(order);
  }

  /**
   * Await each request before the next. One that is stopped settles only when the thread has cleaned up after it, and
   * succeeds if it came too late and its result `stands`.
   */
  async request<Result>(
    request: Request,
    { signal, onProgress }: JobOptions,
    stands: (result: Result) => boolean = () => false,
  ): Promise<Result> {
    signal?.throwIfAborted();
    if (this.failure) throw this.failure;
    let stopped: { readonly reason: unknown } | undefined;
    const stop = (reason: unknown): void => {
      if (!stopped) this.send({ kind: 'abort' });
      stopped ??= { reason };
    };
    const onAbort = (): void => stop(signal?.reason);
    signal?.addEventListener('abort', onAbort);
    this.worker.ref();
    const last = await new Promise<Exclude<Reply, { kind: 'progress' }> | UserError>((resolve) => {
      this.listener = (reply) => {
        if (reply instanceof UserError || reply.kind !== 'progress') return resolve(reply);
        try {
          if (!stopped) onProgress?.(reply.progress);
        } catch (error) {
          stop(error);
        }
      };
      this.send(request);
    });
    this.listener = undefined;
    this.worker.unref();
    signal?.removeEventListener('abort', onAbort);
    if (last instanceof UserError) throw last;
    if (last.kind === 'done' && (!stopped || stands(last.result as Result))) return last.result as Result;
    throw stopped || last.kind === 'done' ? stopped?.reason : receivedError(last);
  }

  async close(): Promise<void> {
    this.worker.ref();
    this.send({ kind: 'close' });
    await this.ended;
  }
}
