// BullMQ and ioredis are optional, so what we use of them is declared here, and the project compiles without them.
import { UserError } from '../../errors.js';

const PACKAGES: readonly string[] = ['bullmq', 'ioredis'];

interface Emitter {
  on(event: 'error' | 'end', listener: (error: unknown) => void): unknown;
}

export interface Redis extends Emitter {
  connect(): Promise<void>;
  disconnect(): void;
  get(key: string): Promise<string | null>;
  set(key: string, value: string, unit: 'EX', seconds: number): Promise<unknown>;
  call(...words: string[]): Promise<unknown>;
  /** One key at a time, since a cluster refuses keys of several slots. */
  del(key: string): Promise<number>;
  expire(key: string, seconds: number): Promise<number>;
  hkeys(key: string): Promise<string[]>;
  hgetBuffer(key: string, field: string): Promise<Buffer | null>;
  hset(key: string, field: string, value: string | Buffer): Promise<number>;
  hdel(key: string, field: string): Promise<number>;
  hexists(key: string, field: string): Promise<number>;
}

export interface Cluster extends Redis {
  nodes(role: 'master'): (Redis & { options: { host: string; port: number } })[];
}

export interface Queue extends Emitter {
  addBulk(jobs: { name: string; data: unknown; opts: object }[]): Promise<unknown>;
  getRanges(states: string[], start: number, end: number): Promise<string[]>;
  close(): Promise<void>;
}

interface Worker extends Emitter {
  close(force: boolean): Promise<void>;
}

export interface BullMq {
  Queue: new (name: string, options: object) => Queue;
  Worker: new (name: string, process: (job: { data: unknown }) => Promise<void>, options: object) => Worker;
}

export interface QueuePackages {
  readonly bullmq: BullMq;
  readonly Redis: new (options: object) => Redis;
  readonly Cluster: new (seeds: object[], options: object) => Cluster;
}

export async function loadQueuePackages(): Promise<QueuePackages> {
  try {
    const [bullmq, { Redis, Cluster }] = await Promise.all(PACKAGES.map((name) => import(name)));
    return { bullmq, Redis, Cluster };
  } catch (error) {
    if (!/MODULE_NOT_FOUND/.test(String((error as NodeJS.ErrnoException).code))) throw error;
    throw new UserError(`A queue needs optional packages; run "npm install ${PACKAGES.join(' ')}"`, {
      code: 'MISSING_DEPENDENCY',
    });
  }
}
