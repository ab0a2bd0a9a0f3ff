import type { Command } from 'commander';
import { extractorNote, videoExtractorNote } from '../eval/report/comparison.js';
import type { FidOptions, FidResult } from '../index.js';
import { addCommonFlags, IMAGES_HELP } from './flags.js';
import { addFeatureFlags, countedImages } from './scoring.js';
import { type CommonFlags, runJob } from './session.js';
import { formatTable } from './table.js';

function describe(result: FidResult): string {
  const { fidInterval, inceptionScore, kid, extractor, resize, counts, clips, fvd, videoExtractor } = result;
  const scores: [name: string, value: string | undefined][] = [
    ['FID', result.fid.toFixed(4)],
    ['sFID', result.sfid?.toFixed(4)],
    ['Inception Score', inceptionScore?.mean.toFixed(4)],
    ['KID', kid?.mean.toPrecision(4)],
    ['Precision', result.precision?.toFixed(4)],
    ['Recall', result.recall?.toFixed(4)],
  ];
  const rows = scores.flatMap(([name, value]) =>
    value ? [[`${name} (${extractor ?? 'unknown extractor'})`, value]] : [],
  );
  if (fvd !== null) rows.push([`FVD (${videoExtractor})`, fvd.toFixed(4)]);
  const [a, b] = counts.map((count, side) =>
    count === null ? 'an unknown number' : countedImages(count, clips?.[side]),
  );
  const notes = [
    extractor && extractorNote(extractor),
    videoExtractor && videoExtractorNote(videoExtractor),
    `Samples: ${a} against ${b}${resize ? `, with the ${resize} resize` : ''}.`,
    fidInterval && `95% interval of FID at these counts: ${fidInterval.map((end) => end.toFixed(4)).join(' to ')}.`,
    inceptionScore &&
      inceptionScore.splits > 1 &&
      `Inception Score: ± ${inceptionScore.deviation.toFixed(4)} over ${inceptionScore.splits} splits.`,
    kid && `KID: ± ${kid.deviation.toPrecision(2)} over its subsets.`,
  ];
  return [formatTable(rows), ...notes.filter(Boolean)].join('\n');
}

export function addFid(program: Command): void {
  const command = program
    .command('fid')
    .description('FID, sFID and other scores of a set of images or clips against a reference')
    .argument('<a>', `the samples: statistics, ${IMAGES_HELP}`)
    .argument('<b>', 'the reference, likewise')
    .option('--kid', 'also the Kernel Inception Distance')
    .option('--precision-recall', 'also precision and recall');
  addCommonFlags(addFeatureFlags(command)).action(
    async (a: string, b: string, flags: Omit<FidOptions, 'a' | 'b'> & CommonFlags) => {
      const { fid } = await import('../pipelines/fid.js');
      await runJob(flags, (control) => fid({ ...flags, a, b, ...control }), describe);
    },
  );
}
