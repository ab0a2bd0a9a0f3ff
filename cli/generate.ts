import type { Command } from 'commander';
import type { GenerateOptions, GenerateResult, ProfileRow } from '../index.js';
import { addCommonFlags, addModelFlags, addSamplingFlags, once, parseNumber, RECIPE_HELP } from './flags.js';
import { addLongRunFlags, describeResumed, describeShard } from './long-runs.js';
import { type CommonFlags, runJob } from './session.js';
import { counted, formatTable } from './table.js';

function profileTable(profile: readonly ProfileRow[], total: number): string {
  const rest = total - profile.reduce((sum, { seconds }) => sum + seconds, 0);
  const time = (seconds: number): string[] => [(1000 * seconds).toFixed(1), `${((100 * seconds) / total).toFixed(1)}%`];
  return formatTable([
    ['Operator', 'Calls', 'ms', 'Share', 'GMAC/s'],
    ...profile.map(({ operator, calls, seconds, macs }) => [
      operator,
      String(calls),
      ...time(seconds),
      macs ? (macs / seconds / 1e9).toFixed(1) : '',
    ]),
    ['outside the kernels', '', ...time(Math.max(0, rest)), ''],
  ]);
}

/** A seed that was drawn is of no use unless it is shown. */
function describe(result: GenerateResult, showsSeed: boolean): string {
  const { count, output, recipe, backend, sampler, steps, seconds, profile, frames } = result;
  const how = `${recipe}${backend === 'onnx' ? ' on ONNX Runtime' : ''}, ${counted(steps, `${sampler} step`)}, ${result.strength ? `strength ${result.strength}, ` : ''}${showsSeed ? `seed ${result.seed}, ` : ''}${seconds.toFixed(2)} s`;
  return [
    ...(profile ? [profileTable(profile, seconds), ''] : []),
    ...describeResumed(result),
    `Wrote ${frames ? `${counted(count, 'clip')} of ${counted(frames, 'frame')}` : counted(count, 'image')} to ${output} (${how})`,
  ].join('\n');
}

export function addGenerate(program: Command): void {
  const command = program.command('generate').description('sample images or clips from a float or quantized model');
  addModelFlags(command, { required: false })
    .option('--recipe <recipe>', `quantize first: ${RECIPE_HELP}`, once)
    .requiredOption(
      '-o, --output <path>',
      'a .png, .jpg or .webp (one image or a grid), a .gif, .webp or .mp4 (clips), an .npz, or a folder',
    )
    .option('--image <file>', 'a picture to start from; its size is the default size', once)
    .option(
      '--strength <share>',
      "with --image: the share of the steps to run, up to 1 (default: diffusers')",
      parseNumber,
    )
    .option('--mask <file>', 'with --image: white is drawn anew, and black is kept', once)
    .option(
      '--weight-bits <bits>',
      "for a mobiquant model: the mean width, from 2 to 8 (default: its recipe's)",
      parseNumber,
    )
    .option('--backend <name>', 'native, or onnx for ONNX Runtime (default: native)')
    .option('--provider <name>', "ONNX Runtime's execution provider, such as cuda (default: cpu)")
    .option('--profile', 'show the time that each operator takes');
  addLongRunFlags(addSamplingFlags(command, '1'));
  addCommonFlags(command).action(async (flags: GenerateOptions & CommonFlags) => {
    const { generate } = await import('../pipelines/generate.js');
    await runJob(
      flags,
      (control) => generate({ ...flags, ...control }),
      (result) => describeShard(result) ?? describe(result, Number(flags.seed) === -1),
    );
  });
}
