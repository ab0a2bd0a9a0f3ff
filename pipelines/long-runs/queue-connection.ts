import { UserError } from '../../errors.js';
import { messageOf, oneLine } from '../../formats/file-errors.js';
import type { Job } from '../job.js';
import { parseQueueUrl, type QueueAddress, tlsFor } from './queue-address.js';
import { type BullMq, loadQueuePackages, type QueuePackages, type Redis } from './queue-packages.js';
import { TASK_PREFIXES } from './queue-protocol.js';

const CONNECT_MILLISECONDS = 5000;
const FAREWELL_MILLISECONDS = 1000;
/** A server that has answered once gets five minutes to come back. */
const RETRY_MILLISECONDS = 1000;
const MOST_RETRIES = 300;

const NODE_OPTIONS = { maxRetriesPerRequest: null, disconnectTimeout: 100 };

/** A connection to Redis whose every failure is one line without the password. */
export class QueueConnection {
  readonly address: string;
  readonly bullmq: BullMq;
  private client: Redis;
  private prefix: string = TASK_PREFIXES.plain;
  private wasReady = false;
  private readonly stopper = new AbortController();
  private readonly onAbort = (): void => this.stop(this.job.options.signal?.reason);
  private readonly retryDelay = (tries: number): number | null =>
    this.wasReady && tries <= MOST_RETRIES ? RETRY_MILLISECONDS : null;

  private constructor(
    private readonly server: QueueAddress,
    private readonly packages: QueuePackages,
    private readonly job: Job,
  ) {
    const { host, port, db, login, shown } = server;
    [this.address, this.bullmq] = [shown, packages.bullmq];
    const options = { host, port, db, ...login, tls: tlsFor(host, server), ...NODE_OPTIONS };
    this.client = new packages.Redis({ ...options, lazyConnect: true, retryStrategy: this.retryDelay });
    job.options.signal?.addEventListener('abort', this.onAbort);
  }

  static async open(url: string, job: Job): Promise<QueueConnection> {
    const server = parseQueueUrl(url);
    const packages = await loadQueuePackages();
    await job.pause();
    const connection = new QueueConnection(server, packages, job);
    const timer = setTimeout(() => connection.giveUp('no answer'), CONNECT_MILLISECONDS);
    try {
      await connection.connect();
      await connection.adaptToShards();
    } catch (error) {
      connection.close();
      throw error;
    } finally {
      clearTimeout(timer);
    }
    connection.wasReady = true;
    return connection;
  }

  private giveUp(cause: string): void {
    const what = this.wasReady ? 'Lost the queue' : 'Cannot reach the queue';
    this.stop(
      new UserError(oneLine(`${what} at ${this.address} (${cause}); check the server and the URL`), {
        code: 'NETWORK',
      }),
    );
  }

  private connect(): Promise<void> {
    const { client } = this;
    const onFailure = (cause: string): unknown => client === this.client && this.giveUp(cause);
    client.on('error', (error) => this.wasReady || onFailure(messageOf(error) || 'connection refused'));
    client.on('end', () => onFailure('the connection closed'));
    return this.ask(client.connect());
  }

  /** A proxy in front of shards, or a cluster of one node, needs the hash tag but not a client that routes. */
  private async adaptToShards(): Promise<void> {
    const answerTo = (...words: string[]): Promise<string> =>
      this.ask(this.client.call(...words).then(String, messageOf));
    const cluster = await answerTo('CLUSTER', 'INFO');
    if (cluster.includes('cluster_state:fail')) this.giveUp('the cluster is down');
    // The two keys lie in different slots.
    const probe = await answerTo('EVAL', 'return 0', '2', `${TASK_PREFIXES.plain}:a`, `${TASK_PREFIXES.plain}:b`);
    const hasPeers = Number(/cluster_known_nodes:(\d+)/.exec(cluster)?.[1]) > 1;
    if (hasPeers || probe.includes('CROSSSLOT')) this.prefix = TASK_PREFIXES.sharded;
    if (hasPeers) await this.connectToCluster();
  }

  private async connectToCluster(): Promise<void> {
    const { server, client: seed } = this;
    const nodeAt = (host: string, port: number): object => ({ host, port, tls: tlsFor(host, server) });
    const cluster = new this.packages.Cluster([nodeAt(server.host, server.port)], {
      lazyConnect: true,
      redisOptions: { ...server.login, ...NODE_OPTIONS, tls: tlsFor(server.host, server) },
      natMap: (node: string) => nodeAt(node.replace(/:\d+$/, ''), Number(node.split(':').at(-1))),
      // Names stay names, for the sake of certificates.
      dnsLookup: (host: string, done: (error: null, host: string) => void) => done(null, host),
      clusterRetryStrategy: this.retryDelay,
      slotsRefreshTimeout: CONNECT_MILLISECONDS,
      // A request waits for a failover as long as for a lone server.
      maxRedirections: MOST_RETRIES,
      retryDelayOnFailover: RETRY_MILLISECONDS,
      retryDelayOnClusterDown: RETRY_MILLISECONDS,
    });
    this.client = cluster;
    seed.disconnect();
    await this.connect();
    // A cluster in containers often announces addresses that only its own network reaches.
    const pings = cluster.nodes('master').map((node) => {
      const { host, port } = node.options;
      return node.call('PING').catch(() => this.giveUp(`its node ${host}:${port} does not answer`));
    });
    await this.ask(Promise.all(pings));
  }

  get redis(): Redis {
    return this.client;
  }

  /** What a queue or a worker of BullMQ needs to use this connection. */
  get bullMqOptions(): { connection: Redis; prefix: string } {
    return { connection: this.client, prefix: this.prefix };
  }

  /** Aborts when the job does, when the server is lost for good, or on `stop`. */
  get stopped(): AbortSignal {
    return this.stopper.signal;
  }

  stop(reason: unknown): void {
    this.stopper.abort(reason);
  }

  /** A request waits while the server is away, so it must not be awaited bare. */
  ask<Answer>(request: Promise<Answer>): Promise<Answer> {
    const { stopped, address } = this;
    return new Promise((resolve, reject) => {
      const onStop = (): void => reject(stopped.reason);
      if (stopped.aborted) onStop();
      else stopped.addEventListener('abort', onStop);
      request
        .then(resolve, (error) =>
          reject(new UserError(oneLine(`The queue at ${address} failed: ${messageOf(error)}`), { code: 'NETWORK' })),
        )
        .finally(() => stopped.removeEventListener('abort', onStop));
    });
  }

  /** For tidying up, which a server that does not answer must not delay. */
  async briefly(request: Promise<unknown>): Promise<void> {
    await new Promise((resolve) => {
      const timer = setTimeout(resolve, FAREWELL_MILLISECONDS);
      request.then(resolve, resolve).finally(() => clearTimeout(timer));
    });
  }

  close(): void {
    this.job.options.signal?.removeEventListener('abort', this.onAbort);
    this.redis.disconnect();
  }
}
