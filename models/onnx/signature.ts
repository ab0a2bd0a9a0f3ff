// Works out which input of an ONNX denoiser is which, and what it can be asked to draw.
import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { parseWith, readJson } from '../../formats/files.js';
import type { OnnxModel, OnnxValue } from '../../formats/onnx.js';
import { concat, reshape } from '../../tensor/layout.js';
import type { Tensor } from '../../tensor/tensor.js';
import { CLASS_INPUTS, type Conditioning, textInputs } from '../conditioning.js';
import type { DenoiserInfo, DenoiserInput } from '../network.js';
import { guidanceInputs, pooledAndSizeInputs, SIZE_VALUES } from '../unet/added-embeddings.js';
import { tidy } from './canonical.js';
import { describeInput } from './graph.js';
import { isInteger } from './node.js';

export const CLASSES_KEY = 'diffquant.classes';
export const NULL_CLASS_KEY = 'diffquant.null_class';
export const GUIDED_CHANNELS_KEY = 'diffquant.guided_channels';
export const SIZE_KEY = 'diffquant.sample_size';

/** Vectors differ only in their names, which are diffusers'. */
const VECTOR_INPUTS = { ...guidanceInputs(0), ...pooledAndSizeInputs(0) };
const VECTOR_SLOTS = ['guidance', 'pooled', 'size'] as const;

type Slot = 'sample' | 'timesteps' | 'labels' | 'context' | (typeof VECTOR_SLOTS)[number];

export interface Signature {
  readonly denoiser: Omit<DenoiserInfo, 'layers'>;
  readonly slots: ReadonlyMap<Slot, OnnxValue>;
  /** The config.json beside the model, if there is one. */
  readonly config?: unknown;
}

const count = z.int().min(1);
const configSchema = z.looseObject({
  sample_size: z.union([count, z.tuple([count, count])]).nullish(),
  in_channels: count.nullish(),
  num_embeds_ada_norm: count.nullish(),
  num_class_embeds: count.nullish(),
  cross_attention_dim: z.unknown().optional(),
  time_cond_proj_dim: count.nullish(),
  addition_time_embed_dim: count.nullish(),
  projection_class_embeddings_input_dim: count.nullish(),
});
const metadataSchema = z.looseObject({
  [CLASSES_KEY]: z.coerce.number().int().min(0).optional(),
  [NULL_CLASS_KEY]: z.coerce.number().int().min(0).optional(),
  [GUIDED_CHANNELS_KEY]: z.coerce.number().int().min(1).optional(),
  [SIZE_KEY]: z
    .string()
    .regex(/^[1-9]\d*x[1-9]\d*$/)
    .optional(),
});

function assignSlots(inputs: readonly OnnxValue[], file: string): Map<Slot, OnnxValue> {
  const slots = new Map<Slot, OnnxValue>();
  const rank = ({ dims }: OnnxValue): number => dims?.length ?? -1;
  const isNumber = (input: OnnxValue): boolean => rank(input) < 2 || (rank(input) === 2 && input.dims?.[1] === 1);
  const take = (slot: Slot, fits: (input: OnnxValue) => boolean): void => {
    const found = inputs.find((input) => ![...slots.values()].includes(input) && fits(input));
    if (found && !slots.has(slot)) slots.set(slot, found);
  };
  take('sample', (input) => rank(input) === 4 && !isInteger(input.dtype));
  take('context', (input) => rank(input) === 3 && !isInteger(input.dtype));
  const named = (slot: Slot): OnnxValue | undefined => inputs.find(({ name }) => name === VECTOR_INPUTS[slot].argument);
  for (const slot of VECTOR_SLOTS) {
    const isWhole = slots.has('context') && (slot === 'guidance' || (named('pooled') && named('size')));
    if (isWhole) take(slot, (input) => input === named(slot));
  }
  take('labels', (input) => isNumber(input) && /class|label|^y$/i.test(input.name));
  take('timesteps', (input) => isNumber(input) && /time|step|^t$/i.test(input.name));
  take('timesteps', isNumber);
  take('labels', (input) => isNumber(input) && isInteger(input.dtype));
  const stray = inputs.find((input) => ![...slots.values()].includes(input));
  const problem = !slots.has('sample')
    ? 'it has no image input'
    : !slots.has('timesteps')
      ? 'it has no timestep input'
      : stray && `nothing can be fed to ${stray.name}`;
  if (!problem) return slots;
  throw new UserError(
    `${file} is not a denoiser: ${problem}. It takes ${inputs.map(describeInput).join(', ')}; expected sample [N, C, H, W], timestep, and maybe class_labels [N] or encoder_hidden_states [N, tokens, width]`,
  );
}

/** The table that the labels index. DiT's has one more row, for "no class". */
function classTable(model: OnnxModel, labels: string): { classes: number; nullClass?: number } | undefined {
  const { nodes, initializers } = tidy(model.graph);
  const carriers = new Set([labels]);
  for (const { opType, inputs, outputs } of nodes) {
    const rows = opType === 'Gather' && carriers.has(inputs[1]) ? initializers.get(inputs[0])?.shape[0] : undefined;
    if (rows)
      return inputs[0].includes('embedding_table') ? { classes: rows - 1, nullClass: rows - 1 } : { classes: rows };
    if (/^(Cast|Reshape|Identity|Flatten|Squeeze|Unsqueeze|Expand)$/.test(opType) && carriers.has(inputs[0]))
      carriers.add(outputs[0]);
  }
  return undefined;
}

const LONGEST_AXIS = 8192;

export function readSignature(model: OnnxModel, inputs: readonly OnnxValue[], file: string): Signature {
  const configPath = join(dirname(file), 'config.json');
  const config = existsSync(configPath) ? readJson(configPath) : undefined;
  const stated = parseWith(configSchema, config ?? {}, configPath);
  const metadata = parseWith(metadataSchema, model.metadata, `the metadata of ${file}`);
  const slots = assignSlots(inputs, file);
  const unknown = (what: string, key: string): never => {
    throw new UserError(`${file} does not say ${what}; put "${key}" in a config.json beside it`);
  };
  const dim = (slot: Slot, axis: number, fallback: unknown, what: string, key: string): number => {
    const size =
      [slots.get(slot)?.dims?.[axis], fallback].find((value) => typeof value === 'number') ?? unknown(what, key);
    if (size >= 1 && size <= LONGEST_AXIS) return size;
    throw new UserError(`${file} gives ${size} for ${what}; expected 1 to ${LONGEST_AXIS}`);
  };
  const [height, width = height] = [stated.sample_size ?? metadata[SIZE_KEY]?.split('x').map(Number)].flat();
  const classesOf = (labels: string): { classes: number; nullClass?: number } => {
    const [recorded, adaptive] = [metadata[CLASSES_KEY], stated.num_embeds_ada_norm];
    if (recorded) return { classes: recorded, nullClass: metadata[NULL_CLASS_KEY] };
    if (adaptive) return { classes: adaptive, nullClass: adaptive };
    if (stated.num_class_embeds) return { classes: stated.num_class_embeds };
    return classTable(model, labels) ?? unknown('how many classes it has', 'num_class_embeds');
  };
  const labels = slots.get('labels');
  const { addition_time_embed_dim: perSize, projection_class_embeddings_input_dim: added } = stated;
  const pooled = perSize && added && added - SIZE_VALUES * perSize;
  const denoiser = {
    className: 'onnx',
    input: {
      channels: dim('sample', 1, stated.in_channels, 'how many channels it takes', 'in_channels'),
      height: dim('sample', 2, height, 'the size of its images', 'sample_size'),
      width: dim('sample', 3, width, 'the size of its images', 'sample_size'),
    },
    ...(labels ? classesOf(labels.name) : { classes: 0 }),
    conditioning: {
      ...(labels && CLASS_INPUTS),
      ...(slots.has('context') &&
        textInputs(dim('context', 2, stated.cross_attention_dim, 'the width of its context', 'cross_attention_dim'))),
      ...(slots.has('guidance') &&
        guidanceInputs(
          dim('guidance', 1, stated.time_cond_proj_dim, 'the width of its guidance embedding', 'time_cond_proj_dim'),
        )),
      ...(slots.has('pooled') &&
        pooledAndSizeInputs(
          dim('pooled', 1, pooled, 'the width of its pooled text', 'projection_class_embeddings_input_dim'),
        )),
    },
    guidedChannels: metadata[GUIDED_CHANNELS_KEY],
  };
  return { slots, config, denoiser };
}

export function imageOutput(outputs: readonly OnnxValue[], file: string): OnnxValue {
  const output = outputs.find(({ dims }) => !dims || dims.length === 4);
  if (!output) throw new UserError(`${file} is not a denoiser: none of its outputs is an image [N, C, H, W]`);
  return output;
}

export interface Call {
  readonly feeds: Record<string, Tensor>;
  /** How many of the samples in the result are wanted. */
  readonly samples: number;
}

/** One call for the batch, or several for a model with a fixed batch or with one timestep or label for all. */
export function splitIntoCalls({ slots }: Signature, input: DenoiserInput): Call[] {
  const batch = input.sample.length(0);
  const declared = slots.get('sample')?.dims?.[0];
  const fixed = typeof declared === 'number' ? declared : undefined;
  const tensors: Conditioning = { ...input.conditioning, sample: input.sample, timesteps: input.timesteps };
  const given = [...slots].map(([slot, { name, dims }]) => {
    const tensor = tensors[slot];
    if (!tensor) throw new RangeError(`this network needs ${slot}`);
    return { name, dims, tensor, shared: tensor.rank === 1 && (dims?.length === 0 || dims?.[0] === 1) };
  });
  const varies = ({ data, strides }: Tensor): boolean =>
    Array.from({ length: batch }, (_, at) => data[at * strides[0]]).some((value) => value !== data[0]);
  const size = given.some(({ shared, tensor }) => shared && varies(tensor)) ? 1 : (fixed ?? batch);
  return Array.from({ length: Math.ceil(batch / size) }, (_, call) => {
    const samples = Math.min(size, batch - call * size);
    const feeds = given.map(({ name, dims, tensor, shared }): [string, Tensor] => {
      const rows = tensor.narrow(0, call * size, shared ? 1 : samples);
      const spare = shared ? 0 : (fixed ?? samples) - samples;
      const filled = spare ? concat([rows, rows.narrow(0, 0, 1).expand(rows.shape.with(0, spare))], 0) : rows;
      return [name, tensor.rank === 1 && dims ? reshape(filled, [filled.size, 1].slice(0, dims.length)) : filled];
    });
    return { feeds: Object.fromEntries(feeds), samples };
  });
}
