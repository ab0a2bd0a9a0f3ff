import type { Command } from 'commander';
import { comparisonTable, extractorNote } from '../eval/comparison.js';
import type { CompareOptions, CompareResult } from '../index.js';
import { addCommonFlags, addFeaturesFlag, addModelFlags, addSamplingFlags, collect, RECIPE_HELP } from './flags.js';
import { type CommonFlags, runJob } from './session.js';
import { counted, formatTable } from './table.js';

type Flags = Omit<CompareOptions, 'recipes'> & CommonFlags & { readonly recipe: string[] };

function describe({ model, count, sampler, steps, threads, isa, results, extractor, output }: CompareResult): string {
  return [
    `${model}: ${counted(count, 'image')} each, ${counted(steps, `${sampler} step`)}, ${counted(threads, 'thread')}, ${isa}`,
    formatTable(comparisonTable(results, extractor)),
    ...(extractor ? [extractorNote(extractor)] : []),
    ...(output ? [`Wrote the report to ${output}`] : []),
  ].join('\n\n');
}

export function addCompare(program: Command): void {
  const command = program.command('compare').description('measure size, time and quality of recipes against float');
  addModelFlags(command, { required: false })
    .requiredOption('--recipe <recipe>', `${RECIPE_HELP}; repeat it for more`, collect)
    .option('--reference <images>', 'images or statistics for FID (bundled models: the Fashion-MNIST test set)')
    .option('-o, --output <report.html>', 'write a page with the pictures side by side');
  addSamplingFlags(addFeaturesFlag(command), '500 with FID, else 8');
  addCommonFlags(command).action(async (flags: Flags) => {
    const { compare } = await import('../pipelines/compare.js');
    await runJob(flags, (control) => compare({ ...flags, recipes: flags.recipe, ...control }), describe);
  });
}
