import type { Command } from 'commander';
import type { WorkerOptions, WorkerResult } from '../index.js';
import {
  addAdapterFlag,
  addCommonFlags,
  addConventionFlag,
  addPartFlags,
  addRevisionFlag,
  collect,
  parseNumber,
} from './flags.js';
import { type CommonFlags, runJob } from './session.js';
import { counted } from './table.js';

function describe({ images }: WorkerResult): string {
  return `Sampled ${counted(images, 'image')}`;
}

export function addWorker(program: Command): void {
  const command = program
    .command('worker')
    .description('sample images for generate and compare, from a queue')
    .requiredOption('--queue <url>', 'the Redis server, as redis://host:port')
    .option('-m, --model <model>', "this machine's copy of the model (default: where the coordinator found it)")
    .option('--vae <vae>', "this machine's copy of the run's --vae (default: where the coordinator found it)")
    .option('--lora <file[:scale]>', "likewise for each of the run's LoRAs, in order", collect)
    .option('--embedding <file[:word]>', "likewise for each of the run's embeddings", collect);
  addConventionFlag(addAdapterFlag(addRevisionFlag(addPartFlags(command))))
    .option('--idle <seconds>', 'stop after this long without work (default: never)', parseNumber)
    .option('--lease <seconds>', 'the silence after which its work goes to another worker (default: 30)', parseNumber);
  addCommonFlags(command).action(async (flags: WorkerOptions & CommonFlags) => {
    const { worker } = await import('../pipelines/worker.js');
    await runJob(flags, (control) => worker({ ...flags, ...control }), describe);
  });
}
