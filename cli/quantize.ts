import type { Command } from 'commander';
import { formatBytes } from '../eval/report/comparison.js';
import type { QuantizeOptions, QuantizeResult } from '../index.js';
import type { Closeness } from '../pipelines/calibration/closeness.js';
import { addCommonFlags, addModelFlags, once, parseNumber, RECIPE_HELP } from './flags.js';
import { type CommonFlags, runJob } from './session.js';
import { counted } from './table.js';
import { CALIBRATION_HELP } from './upscale.js';

function describeCloseness({ psnr, ssim, seeds, steps, width, height }: Closeness): string {
  const drawn = `${counted(seeds, 'unseen seed')} (${counted(steps, 'step')}, ${width}×${height})`;
  return `Against float on ${drawn}: PSNR ${psnr.toFixed(1)} dB, SSIM ${ssim.toFixed(3)}`;
}

function describe({
  output,
  recipe,
  bytes,
  floatBytes,
  quantizedLayers,
  floatLayers,
  components = [],
  closeness,
}: QuantizeResult): string {
  const layers = `${counted(quantizedLayers, 'layer')} quantized, ${floatLayers} left in float`;
  const others = components.map(
    (part) => `, ${part.name} from ${formatBytes(part.floatBytes)} to ${formatBytes(part.bytes)}`,
  );
  return `Wrote ${output} (${recipe}): ${layers}; the network went from ${formatBytes(floatBytes)} to ${formatBytes(bytes)}${others.join('')}${closeness ? `\n${describeCloseness(closeness)}` : ''}`;
}

export function addQuantize(program: Command): void {
  const command = program.command('quantize').description('quantize a model and save it as a complete folder');
  addModelFlags(command, { required: true })
    .requiredOption('--recipe <recipe>', RECIPE_HELP, once)
    .option('--calibration <images>', CALIBRATION_HELP, once)
    .option('--steps <n>', 'the steps to calibrate and train on, and to sample with by default', parseNumber)
    .option('--sampler <name>', 'likewise, the sampler')
    .option('--cfg-scale <w>', 'likewise, the guidance; 1 is none', parseNumber)
    .option('--width <pixels>', 'likewise, the width', parseNumber)
    .option('--height <pixels>', 'likewise, the height', parseNumber)
    .option('--frames <n>', 'likewise, the frames in a clip', parseNumber)
    .option('--check', "end by comparing a few pictures with the float model's; the default, except for fast: recipes")
    .option('--no-check', "skip that, and the record of the layers' errors")
    .requiredOption('-o, --output <folder>', 'a new or empty folder');
  addCommonFlags(command).action(async (flags: QuantizeOptions & CommonFlags) => {
    const { quantize } = await import('../pipelines/quantize.js');
    await runJob(flags, (control) => quantize({ ...flags, ...control }), describe);
  });
}
