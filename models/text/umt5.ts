// The encoder of UMT5 (Chung et al., 2023), as transformers' UMT5EncoderModel: T5 with position biases in every block.
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { rowsOf, type StoredTensor, toFloat32 } from '../../formats/stored-tensor.js';
import { configName, sourceOf, type WeightSource } from '../../formats/weight-source.js';
import { activate, binary } from '../../tensor/elementwise.js';
import { lookup } from '../../tensor/embedding.js';
import { concat, reshape, transposed } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { softmax } from '../../tensor/reduction.js';
import { rmsNorm } from '../../tensor/rms-norm.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { concatenated } from '../../tensor/values.js';
import { blockCount, only, parseConfig, switchedOff, width } from '../config.js';
import { FloatKernel, type Layer } from '../layer.js';
import { Checkpoint, type Parameters } from '../parameters.js';

/** Two names of one tied table. A checkpoint may hold either, or both. */
const WORD_TABLES = ['shared.weight', 'encoder.embed_tokens.weight'];
/** The rest of a whole UMT5 model. */
const OTHER_PARTS = /^(decoder|lm_head)\./;

const configSchema = z.object({
  model_type: z.literal('umt5'),
  vocab_size: width.default(250112),
  d_model: width.default(512),
  d_kv: width.default(64),
  d_ff: width.default(1024),
  num_layers: blockCount.default(8),
  num_heads: width.default(6),
  relative_attention_num_buckets: width.min(4).default(32),
  relative_attention_max_distance: width.default(128),
  layer_norm_epsilon: z.number().positive().default(1e-6),
  feed_forward_proj: only('gated-gelu'),
  // transformers derives these two from the last, unless the file has them.
  dense_act_fn: only('gelu_new', 'gelu_pytorch_tanh'),
  is_gated_act: only(true),
  is_decoder: switchedOff,
});

type Config = z.output<typeof configSchema>;

/** Texts lie end to end in [tokens, width], and `lengths` tells them apart. Call it in a scope. */
export interface EncoderStep {
  readonly layers: readonly Layer[];
  forward(x: Tensor, lengths: readonly number[]): Tensor;
}

/**
 * Wan's encoder has 23 GB of weights in float32. So all texts go through a step together, and it lets go of its weights
 * afterwards.
 */
export interface Umt5Encoder {
  readonly width: number;
  embed(ids: readonly number[]): Tensor;
  readonly steps: readonly EncoderStep[];
}

/** Half of the buckets are for later keys. Near keys get one each, and far ones share by the logarithm. */
function bucketOf(offset: number, config: Config): number {
  const half = Math.floor(config.relative_attention_num_buckets / 2);
  const [exact, distance] = [Math.floor(half / 2), Math.abs(offset)];
  // In float32, as in transformers, since some distances fall on a bucket's edge.
  const reach = Math.fround(Math.log(config.relative_attention_max_distance / exact));
  const share = Math.fround(Math.fround(Math.log(distance / exact)) / reach);
  const far = Math.min(half - 1, exact + Math.floor(Math.fround(share * (half - exact))));
  return (offset > 0 ? half : 0) + (distance < exact ? distance : far);
}

/** Over one text's [tokens, 3 * heads * headSize]. T5 does not scale its scores. */
function attend(qkv: Tensor, biases: Tensor, config: Config): Tensor {
  const tokens = qkv.length(0);
  const [q, k, v] = qkv.chunk(3).map((part) => reshape(part, [tokens, config.num_heads, -1]).permute([1, 0, 2]));
  const buckets = Float32Array.from({ length: tokens ** 2 }, (_, at) =>
    bucketOf((at % tokens) - Math.floor(at / tokens), config),
  );
  const bias = lookup(biases, Tensor.of(buckets, [tokens, tokens])).permute([2, 0, 1]);
  const mixed = matmul(softmax(binary('add', matmul(q, transposed(k)), bias)), v);
  return reshape(mixed.permute([1, 0, 2]), [tokens, -1]);
}

function once(layers: readonly Layer[], forward: EncoderStep['forward']): EncoderStep {
  return {
    layers,
    forward(x, lengths) {
      const y = forward(x, lengths);
      for (const layer of layers) layer.kernel = new FloatKernel(layer.definition);
      return y;
    },
  };
}

function attentionStep(parameters: Parameters, config: Config): EncoderStep {
  const [own, width, inner] = [parameters.at('SelfAttention'), config.d_model, config.num_heads * config.d_kv];
  const gain = parameters.tensor('layer_norm.weight', [width]);
  const biases = own.tensor('relative_attention_bias.weight', [
    config.relative_attention_num_buckets,
    config.num_heads,
  ]);
  const toQkv = own.linear('qkv', width, 3 * inner, { role: 'attention-input', bias: false, joins: ['q', 'k', 'v'] });
  const toOut = own.linear('o', inner, width, { role: 'attention-output', bias: false });
  return once([toQkv, toOut], (x, lengths) => {
    const qkv = toQkv.forward(rmsNorm(x, gain, config.layer_norm_epsilon));
    let end = 0;
    const texts = lengths.map((length) => {
      end += length;
      return scope(() => attend(qkv.narrow(0, end - length, length), biases, config));
    });
    return toOut.forward(concat(texts, 0), { after: { residual: x } });
  });
}

function feedForwardStep(parameters: Parameters, config: Config): EncoderStep {
  const [own, { d_model: width, d_ff: hidden }] = [parameters.at('DenseReluDense'), config];
  const gain = parameters.tensor('layer_norm.weight', [width]);
  const expand = own.linear('wi', width, 2 * hidden, { role: 'feed-forward', bias: false, joins: ['wi_0', 'wi_1'] });
  const contract = own.linear('wo', hidden, width, { role: 'feed-forward', bias: false });
  return once([expand, contract], (x) => {
    const [gate, value] = expand.forward(rmsNorm(x, gain, config.layer_norm_epsilon)).chunk(2);
    return contract.forward(binary('mul', activate('geluTanh', gate), value), { after: { residual: x } });
  });
}

/** Reads only the rows that are asked for: the whole table of a published model takes gigabytes. */
function rowsAt(table: StoredTensor, ids: readonly number[]): Tensor {
  return Tensor.of(concatenated(ids.map((id) => toFloat32(rowsOf(table, id, 1)))), [ids.length, table.shape[1]]);
}

/** Opens a pipeline's `text_encoder` folder. */
export function loadUmt5(weights: WeightSource | string): Umt5Encoder {
  const source = sourceOf(weights);
  const [folder, path] = [source.origin, configName(source)];
  const config = parseConfig(configSchema, source.config(), path);
  const { d_model: width, vocab_size: words } = config;
  const checkpoint = new Checkpoint(folder, source.tensors());
  const table = checkpoint.take(WORD_TABLES.find((key) => checkpoint.stored.has(key)) ?? WORD_TABLES[0], [
    words,
    width,
  ]);
  for (const key of WORD_TABLES) checkpoint.ignore(key);
  for (const key of checkpoint.stored.keys()) if (OTHER_PARTS.test(key)) checkpoint.ignore(key);
  const own = checkpoint.root.at('encoder');
  const steps = Array.from({ length: config.num_layers }, (_, index) => [
    attentionStep(own.at('block', index, 'layer.0'), config),
    feedForwardStep(own.at('block', index, 'layer.1'), config),
  ]).flat();
  const gain = own.tensor('final_layer_norm.weight', [width]);
  checkpoint.finish();
  return {
    width,
    embed(ids) {
      if (ids.some((id) => id >= words)) {
        throw new UserError(`${folder}: the tokenizer does not fit this encoder of ${words} words`);
      }
      return rowsAt(table as StoredTensor, ids);
    },
    steps: [...steps, { layers: [], forward: (x) => rmsNorm(x, gain, config.layer_norm_epsilon) }],
  };
}
