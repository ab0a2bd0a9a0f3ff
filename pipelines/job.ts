import { setImmediate } from 'node:timers/promises';
import { UserError } from '../errors.js';
import { oneLine } from '../formats/file-errors.js';
import { configure } from '../kernels/runtime.js';

/** A rough forecast of long work. */
export interface Needs {
  readonly seconds: number;
  readonly memoryBytes: number;
  readonly diskBytes: number;
  /** True if training or planning comes on top of those seconds. */
  readonly isOpenEnded: boolean;
}

export interface Progress {
  /** What is being done, in words for people, such as "Sampling w4a8". */
  readonly task: string;
  /** The share of that task that is done, from 0 to 1. */
  readonly fraction: number;
  /** Given once, before quantizing a large model. */
  readonly needs?: Needs;
}

export interface JobOptions {
  /**
   * By default, every core that the CPU quota allows. The count holds for all jobs of this thread, or for one pipeline,
   * and no result depends on it.
   */
  readonly threads?: number;
  /** Stops the job, which rejects with the signal's reason and leaves no output behind. */
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: Progress) => void;
}

/** What the parts of one job share: its progress, its signal and its warnings. */
export class Job {
  private readonly warned = new Set<string>();

  constructor(readonly options: JobOptions) {
    options.signal?.throwIfAborted();
    configure({ threads: options.threads });
  }

  get warnings(): string[] {
    return [...this.warned];
  }

  warn(message: string): void {
    this.warned.add(oneLine(message));
  }

  report(task: string, fraction: number): void {
    this.options.onProgress?.({ task, fraction });
  }

  /** The kernels are synchronous, so an abort can arrive only when the event loop gets a turn. */
  async pause(): Promise<void> {
    await setImmediate();
    this.options.signal?.throwIfAborted();
  }

  async advance(task: string, fraction: number): Promise<void> {
    this.report(task, fraction);
    await this.pause();
  }
}

export function checkWhole(what: string, value: number, least: number, most: number): number {
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw new UserError(`${what} must be a whole number from ${least} to ${most}, not ${value}`);
}
