import { type ChildProcess, spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { QUIET_ENVIRONMENT } from './setup.js';

const WARM_UP_SECONDS = 5;

export interface Reply {
  readonly seconds: number;
  /** Processor time, summed over the threads. */
  readonly cpuSeconds?: number;
  readonly error?: number;
  readonly macs?: number;
  /** Which of its usual set-ups a peer ran fastest in. */
  readonly setup?: string;
}

/** A worker process. It is stopped between its turns, so that its idle threads cannot spin beside another's. */
export class Contender {
  readonly times: number[] = [];
  last?: Reply;
  /** The most memory that the process has held, loading included. */
  peakBytes = 0;
  private process?: ChildProcess;
  private replies?: AsyncIterator<string>;

  constructor(
    readonly name: string,
    readonly threads: number,
    private readonly command: readonly string[],
    private readonly folder?: string,
  ) {}

  async takeTurn(untimed: number, timed: number): Promise<void> {
    const child = this.process ?? this.start();
    child.kill('SIGCONT');
    for (let run = 0; run < untimed + timed; run++) {
      child.stdin?.write('run\n');
      const line = await this.replies?.next();
      if (!line || line.done) throw new Error(`${this.name} stopped without an answer`);
      this.last = JSON.parse(line.value) as Reply;
      if (run >= untimed) this.times.push(this.last.seconds);
    }
    this.peakBytes = 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))?.[1]);
    child.kill('SIGSTOP');
  }

  /** Long enough for every runtime's compilers and memory pools to settle. */
  async warmUp(seconds = WARM_UP_SECONDS): Promise<void> {
    await this.takeTurn(1, 0);
    for (let spent = 0; spent + (this.last?.seconds ?? 0) < seconds; spent += this.last?.seconds ?? 0) {
      await this.takeTurn(1, 0);
    }
  }

  end(): void {
    this.process?.kill('SIGKILL');
    this.process = undefined;
  }

  private start(): ChildProcess {
    const [program, ...args] = this.command;
    const env = { ...QUIET_ENVIRONMENT, OMP_NUM_THREADS: String(this.threads) };
    this.process = spawn(program, [...args, String(this.threads)], {
      stdio: ['pipe', 'ignore', 'inherit', 'pipe'],
      env,
      cwd: this.folder,
    });
    this.replies = createInterface({ input: this.process.stdio[3] as Readable })[Symbol.asyncIterator]();
    return this.process;
  }
}
