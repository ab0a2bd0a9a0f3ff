import type { Command } from 'commander';
import { formatBytes } from '../eval/comparison.js';
import type { InspectOptions, InspectResult, LayerSummary } from '../index.js';
import { addCommonFlags, addRevisionFlag, MODEL_HELP } from './flags.js';
import { type CommonFlags, runJob } from './session.js';
import { counted, formatTable } from './table.js';

function layerRow({
  name,
  role,
  shape,
  quantized,
  weightBits,
  activationBits,
  groupSize,
  bytes,
}: LayerSummary): string[] {
  const bits = quantized ? `w${weightBits}a${activationBits}` : 'float';
  return [name, role, shape.join('×'), bits, String(groupSize ?? '–'), formatBytes(bytes)];
}

function describe({
  model,
  family,
  recipe,
  input,
  classes,
  weights,
  bytes,
  layers,
  floatLayers,
}: InspectResult): string {
  const isPartial = floatLayers.length > 0 && floatLayers.length < layers.length;
  return [
    formatTable([['Layer', 'Role', 'Shape', 'Bits', 'Group', 'Size'], ...layers.map(layerRow)], 4),
    '',
    `${model}: ${family}, ${recipe}, input ${input.join('×')}${classes ? `, ${classes} classes` : ''}`,
    `${counted(weights, 'weight')} in ${counted(layers.length, 'layer')}; ${formatBytes(bytes)} on disk`,
    `Layers in float: ${isPartial ? floatLayers.join(', ') : floatLayers.length > 0 ? 'all' : 'none'}`,
  ].join('\n');
}

export function addInspect(program: Command): void {
  const command = program
    .command('inspect')
    .description("list a model's layers with their role, shape, bits and size")
    .argument('<model>', MODEL_HELP);
  addCommonFlags(addRevisionFlag(command)).action(async (model: string, flags: InspectOptions & CommonFlags) => {
    const { inspect } = await import('../pipelines/inspect.js');
    await runJob(flags, (control) => inspect({ ...flags, model, ...control }), describe);
  });
}
