import type { Command } from 'commander';
import type { UpscaledPicture, UpscaleOptions, UpscaleResult } from '../index.js';
import { addCommonFlags, addRevisionFlag, IMAGES_HELP, once, parseNumber, RECIPE_HELP } from './flags.js';
import { type CommonFlags, runJob } from './session.js';
import { counted, formatTable } from './table.js';

export const CALIBRATION_HELP =
  'pictures like the inputs, to calibrate an upscaler on (default: its own, or synthetic)';

function scoreRow({ name, psnr, ssim }: Pick<UpscaledPicture, 'name' | 'psnr' | 'ssim'>): string[] {
  return [name, psnr?.toFixed(3) ?? '', ssim?.toFixed(4) ?? ''];
}

function describe({ output, recipe, scale, count, psnr, ssim, seconds, pictures }: UpscaleResult): string {
  const summary = `Wrote ${counted(count, 'picture')} to ${output} (×${scale}, ${recipe}, ${seconds.toFixed(2)} s)`;
  if (psnr === null) return summary;
  const rows = [...pictures, { name: 'mean', psnr, ssim }].map(scoreRow);
  return `${formatTable([['Picture', 'PSNR (Y)', 'SSIM (Y)'], ...rows])}\n\n${summary}`;
}

export function addUpscale(program: Command): void {
  const command = program
    .command('upscale')
    .description('enlarge pictures with a float or quantized super-resolution network')
    .argument('<images>', `one image, ${IMAGES_HELP}`)
    .requiredOption(
      '-m, --model <model>',
      'fashion-sr, a one-step model, an .onnx file, Real-ESRGAN, EDSR, or what quantize wrote',
    )
    .option('--recipe <recipe>', `quantize first: ${RECIPE_HELP}`, once)
    .option('--calibration <images>', CALIBRATION_HELP, once)
    .option('--reference <images>', 'the true large pictures, for PSNR and SSIM on the Y channel', once)
    .option('--tile <pixels>', 'the longest side that the network gets at once (default: up to 256)', parseNumber)
    .requiredOption('-o, --output <folder>', 'a new or empty folder');
  addCommonFlags(addRevisionFlag(command)).action(async (images: string, flags: UpscaleOptions & CommonFlags) => {
    const { upscale } = await import('../pipelines/upscale.js');
    await runJob(flags, (control) => upscale({ ...flags, images, ...control }), describe);
  });
}
