import type { Command } from 'commander';
import { extractorNote } from '../eval/comparison.js';
import type { FidOptions, FidResult } from '../index.js';
import { addCommonFlags, addFeaturesFlag, IMAGES_HELP } from './flags.js';
import { type CommonFlags, runJob } from './session.js';
import { formatTable } from './table.js';

function describe({ fid, sfid, extractor }: FidResult): string {
  const row = (name: string, value: number): string[] => [
    `${name} (${extractor ?? 'unknown extractor'})`,
    value.toFixed(4),
  ];
  const table = formatTable([row('FID', fid), ...(sfid === null ? [] : [row('sFID', sfid)])]);
  return extractor ? `${table}\n${extractorNote(extractor)}` : table;
}

export function addFid(program: Command): void {
  const command = program
    .command('fid')
    .description('FID and sFID between two sets of images')
    .argument('<a>', `statistics, ${IMAGES_HELP}`)
    .argument('<b>', 'likewise');
  addCommonFlags(addFeaturesFlag(command)).action(
    async (a: string, b: string, flags: Omit<FidOptions, 'a' | 'b'> & CommonFlags) => {
      const { fid } = await import('../pipelines/scoring.js');
      await runJob(flags, (control) => fid({ ...flags, a, b, ...control }), describe);
    },
  );
}
