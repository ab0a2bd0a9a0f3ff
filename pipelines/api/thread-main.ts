// What a pipeline's thread runs.
import { type MessagePort, parentPort } from 'node:worker_threads';
import type { JobOptions } from '../job.js';
import { type LoadedModel, withLoadedModel } from './loaded-model.js';
import { type Order, type Reply, sendableError } from './messages.js';
import type { PipelineGenerateOptions, PipelineOptions } from './pipeline-types.js';

const port = parentPort as MessagePort;
let controller = new AbortController();
let loaded: { readonly model: LoadedModel; close(): void } | undefined;

function reply(message: Reply, transferred: ArrayBuffer[] = []): void {
  port.postMessage(message, transferred);
}

function replyWithError(error: unknown): void {
  reply({ kind: 'failed', ...sendableError(error) });
}

function newControl(): JobOptions {
  controller = new AbortController();
  return { signal: controller.signal, onProgress: (progress) => reply({ kind: 'progress', progress }) };
}

async function serve(options: PipelineOptions): Promise<void> {
  await withLoadedModel({ ...options, ...newControl() }, (model) => {
    reply({ kind: 'done', result: model.warnings });
    return new Promise((close) => {
      loaded = { model, close };
    });
  }).catch(replyWithError);
  // This ends only the thread, and does so whatever connection a download left open.
  process.exit();
}

async function generate(model: LoadedModel, options: PipelineGenerateOptions): Promise<void> {
  const result = await model.generate({ ...options, ...newControl() });
  reply({ kind: 'done', result }, result.images ? [result.images.pixels.buffer as ArrayBuffer] : []);
}

port.on('message', (order: Order) => {
  if (order.kind === 'load') void serve(order.options);
  else if (order.kind === 'abort') controller.abort();
  else if (order.kind === 'generate' && loaded) generate(loaded.model, order.options).catch(replyWithError);
  else loaded?.close();
});
