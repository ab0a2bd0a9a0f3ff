import type { Command } from 'commander';
import { formatBytes } from '../eval/report/comparison.js';
import type { ExportOptions, ExportResult } from '../index.js';
import { addCommonFlags, addModelFlags, once, RECIPE_HELP } from './flags.js';
import { type CommonFlags, runJob } from './session.js';

function describe({ output, recipe, bytes }: ExportResult): string {
  return `Wrote ${output} (${recipe}); its ONNX denoiser takes ${formatBytes(bytes)}`;
}

export function addExport(program: Command): void {
  const command = program.command('export').description('write a float or quantized model with an ONNX denoiser');
  addModelFlags(command, { required: true, plain: true })
    .option('--recipe <recipe>', `quantize first: ${RECIPE_HELP}`, once)
    .option('--form <form>', 'how quantized layers are written: integer (the default) for a CPU, or qdq for a GPU')
    .requiredOption('-o, --output <folder>', 'a new or empty folder');
  addCommonFlags(command).action(async (flags: ExportOptions & CommonFlags) => {
    const { exportOnnx } = await import('../pipelines/export.js');
    await runJob(flags, (control) => exportOnnx({ ...flags, ...control }), describe);
  });
}
