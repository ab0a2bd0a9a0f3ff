import type { Command } from 'commander';
import { formatBytes } from '../eval/report/comparison.js';
import type { InspectOptions, InspectResult, LayerSummary } from '../index.js';
import { addAdapterFlag, addCommonFlags, addConfigFlag, addRevisionFlag, MODEL_HELP } from './flags.js';
import { type CommonFlags, runJob } from './session.js';
import { counted, formatTable } from './table.js';

const HEADINGS = ['Layer', 'Role', 'Shape', 'Kernel', 'Bits', 'Group', 'Size', 'Error'];

function kernelCell(layer: LayerSummary): string {
  const { kernel, format, routed, activations, smoothed, rotation, channels, rank, keyValueBits } = layer;
  const parts = [
    format ? `${kernel} from ${format}` : kernel,
    routed && 'routed',
    activations,
    smoothed && 'smoothed',
    rotation && `rotated ${rotation}`,
    channels,
    rank && `rank ${rank}`,
    keyValueBits && `kv${keyValueBits}`,
  ];
  return parts.filter(Boolean).join(', ');
}

function layerRow(layer: LayerSummary): string[] {
  const { name, role, shape, quantized, weightBits, activationBits, groupSize, bytes, error } = layer;
  const bits = quantized ? `w${weightBits}a${activationBits}` : 'float';
  const percent = error === null ? '–' : `${(100 * error).toFixed(2)}%`;
  return [name, role, shape.join('×'), kernelCell(layer), bits, String(groupSize ?? '–'), formatBytes(bytes), percent];
}

function samplingLine({ sampler, steps, timesteps }: NonNullable<InspectResult['sampling']>): string[] {
  const count = steps ?? timesteps?.length;
  const parts = [sampler, count && counted(count, 'step'), timesteps && `timesteps ${timesteps.join(' ')}`].filter(
    Boolean,
  );
  return parts.length > 0 ? [`Made for: ${parts.join(', ')}`] : [];
}

function trainingLine({
  method,
  iterations,
  seconds,
  bestIteration,
  curve,
}: InspectResult['training'][number]): string {
  const [first, kept] = [curve.at(0), curve.find(({ iteration }) => iteration === bestIteration)];
  const losses =
    first && kept ? `, validation loss ${first.validation.toPrecision(3)} to ${kept.validation.toPrecision(3)}` : '';
  return `Trained by ${method}: ${counted(iterations, 'iteration')} in ${seconds.toFixed(0)} s; kept iteration ${bestIteration}${losses}`;
}

function gatesLine({ modules, timesteps, ratio }: NonNullable<InspectResult['gates']>): string {
  const skipped = `${(100 * ratio).toFixed(0)}% of calls skipped`;
  return `Lazy gates: ${counted(modules.length, 'module')}, for ${counted(timesteps.length, 'step')}; ${skipped}`;
}

function recordLines({ sampling, gates, training }: InspectResult): string[] {
  return [...samplingLine(sampling ?? {}), ...(gates ? [gatesLine(gates)] : []), ...training.map(trainingLine)];
}

type Summary = Omit<InspectResult['components'][number], 'name'>;

function describeNetwork(summary: Summary, title: string, records: string[] = []): string {
  const { weights, bytes, layers, floatLayers, attentionBits } = summary;
  const isPartial = floatLayers.length > 0 && floatLayers.length < layers.length;
  return [
    formatTable([HEADINGS, ...layers.map(layerRow)], 5),
    '',
    title,
    `${counted(weights, 'weight')} in ${counted(layers.length, 'layer')}; ${formatBytes(bytes)} on disk`,
    ...records,
    ...(attentionBits === 8 ? ['Attention: 8 bits'] : []),
    `Layers in float: ${isPartial ? floatLayers.join(', ') : floatLayers.length > 0 ? 'all' : 'none'}`,
  ].join('\n');
}

/** The denoiser comes last, where a terminal leaves it in view. */
function describe(result: InspectResult): string {
  const { model, family, recipe, input, classes, components } = result;
  const title = `${model}: ${family}, ${recipe}, input ${input.join('×')}${classes ? `, ${classes} classes` : ''}`;
  return [
    ...components.map((component) => describeNetwork(component, `${component.name}: ${component.recipe}`)),
    describeNetwork(result, title, recordLines(result)),
  ].join('\n\n');
}

export function addInspect(program: Command): void {
  const command = program
    .command('inspect')
    .description("list a model's layers with their role, shape, kernel, bits, size and error")
    .argument('<model>', MODEL_HELP);
  addCommonFlags(addAdapterFlag(addRevisionFlag(addConfigFlag(command)))).action(
    async (model: string, flags: InspectOptions & CommonFlags) => {
      const { inspect } = await import('../pipelines/inspect.js');
      await runJob(flags, (control) => inspect({ ...flags, model, ...control }), describe);
    },
  );
}
