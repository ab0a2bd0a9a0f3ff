// What generate and compare share of long runs.
import type { Command } from 'commander';
import type { LongRunResult } from '../pipelines/long-runs/long-run.js';
import { once } from './flags.js';
import { counted } from './table.js';

export function addLongRunFlags(command: Command): Command {
  return command
    .option(
      '--state <folder>',
      'keep the work in progress here, for the same command to resume (default: in the cache, until the run succeeds)',
      once,
    )
    .option('--shard <i/n>', 'sample only this share; the same command without it merges the shards', once)
    .option('--queue <url>', 'let "diffquant worker" processes sample, through redis://host:port');
}

export function describeShard({ shard, state }: LongRunResult): string | undefined {
  if (!shard) return undefined;
  return (
    `Shard ${shard.index}/${shard.count} is in ${state} (${counted(shard.end - shard.first, 'seed')}).\n` +
    'When all shards are done, run the same command without --shard to write the result.'
  );
}

export function describeResumed({ resumed }: LongRunResult): string[] {
  return resumed > 0 ? [`Took ${counted(resumed, 'image')} from earlier runs or shards`] : [];
}
