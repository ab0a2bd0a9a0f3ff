import type { Command } from 'commander';
import type { StatsOptions, StatsResult } from '../index.js';
import { addCommonFlags, IMAGES_HELP } from './flags.js';
import { addFeatureFlags, countedImages } from './scoring.js';
import { type CommonFlags, runJob } from './session.js';

function describe({ output, count, clips, extractor, videoExtractor }: StatsResult): string {
  const extractors = `extractor: ${extractor ?? 'unknown'}${videoExtractor ? `; for FVD: ${videoExtractor}` : ''}`;
  return `Wrote the statistics of ${countedImages(count, clips)} to ${output} (${extractors})`;
}

export function addStats(program: Command): void {
  const command = program
    .command('stats')
    .description('save the feature statistics of a set of images or clips, or merge statistics')
    .argument('<images...>', `statistics, ${IMAGES_HELP}; several are merged`)
    .requiredOption('-o, --output <stats.npz>', 'the file to write')
    .option('--keep-features', "also save each image's features, for --kid and --precision-recall");
  addCommonFlags(addFeatureFlags(command)).action(
    async (images: string[], flags: Omit<StatsOptions, 'images'> & CommonFlags) => {
      const { stats } = await import('../pipelines/stats.js');
      await runJob(flags, (control) => stats({ ...flags, images, ...control }), describe);
    },
  );
}
