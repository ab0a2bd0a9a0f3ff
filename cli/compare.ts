import type { Command } from 'commander';
import { comparisonTable, extractorNote, videoExtractorNote } from '../eval/report/comparison.js';
import type { CompareOptions, CompareResult } from '../index.js';
import { addCommonFlags, addModelFlags, addSamplingFlags, collect, RECIPE_HELP } from './flags.js';
import { addLongRunFlags, describeResumed, describeShard } from './long-runs.js';
import { addFeatureFlags } from './scoring.js';
import { type CommonFlags, runJob } from './session.js';
import { counted, formatTable } from './table.js';

type Flags = Omit<CompareOptions, 'recipes'> & CommonFlags & { readonly recipe?: string[] };

function describe(result: CompareResult): string {
  const { model, count, frames, threads, isa, results, extractor, videoExtractor, output, csv } = result;
  const closing = [
    ...describeResumed(result),
    ...(output ? [`Wrote the report to ${output}`] : []),
    ...(csv ? [`Wrote the rows to ${csv}`] : []),
  ];
  return [
    `${model}: ${counted(count, frames ? 'clip' : 'image')} each, ${counted(threads, 'thread')}, ${isa}`,
    formatTable(comparisonTable(results, extractor), 2),
    ...(extractor ? [extractorNote(extractor)] : []),
    ...(videoExtractor ? [videoExtractorNote(videoExtractor)] : []),
    ...(closing.length > 0 ? [closing.join('\n')] : []),
  ].join('\n\n');
}

export function addCompare(program: Command): void {
  const command = program.command('compare').description('measure size, time and quality of recipes against float');
  addModelFlags(command, { required: false })
    .option('--recipe <recipe>', `${RECIPE_HELP}; repeat it for more`, collect)
    .option(
      '--quantized <folder>',
      'a row for a folder that "quantize" made from the model; repeat it for more',
      collect,
    )
    .option('--reference <images>', 'images, clips or statistics for FID (bundled models: the Fashion-MNIST test set)')
    .option('-o, --output <report.html>', 'write a page with the pictures or clips side by side')
    .option('--csv <results.csv>', 'write the rows as CSV');
  addLongRunFlags(addSamplingFlags(addFeatureFlags(command), '500 with FID, or 100 clips; else 8'));
  addCommonFlags(command).action(async (flags: Flags) => {
    if (!flags.recipe && !flags.quantized) command.error("error: give '--recipe <recipe>' or '--quantized <folder>'");
    const { compare } = await import('../pipelines/compare.js');
    await runJob(
      flags,
      (control) => compare({ ...flags, recipes: flags.recipe, ...control }),
      (result) => describeShard(result) ?? describe(result),
    );
  });
}
