// The encoders of T5 (Raffel et al., 2020) and UMT5 (Chung et al., 2023), as transformers' T5EncoderModel and
// UMT5EncoderModel. They differ in their position biases: T5's blocks share one table, and UMT5's each have their own.
import { z } from 'zod';
import { configName } from '../../formats/weights/source.js';
import { activate, binary } from '../../tensor/elementwise.js';
import { lookup } from '../../tensor/embedding.js';
import { concat, reshape, transposed } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { softmax } from '../../tensor/reduction.js';
import { rmsNorm } from '../../tensor/rms-norm.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { activationOption, blockCount, parseConfig, switchedOff, width } from '../config.js';
import type { Checkpoint, Parameters } from '../parameters.js';
import { type EncoderStep, type TextEncoder, wordTable } from './encoder.js';

/** Two names of one tied table. A checkpoint may hold either, or both. */
const WORD_TABLES = ['shared.weight', 'encoder.embed_tokens.weight'];
/** The rest of a whole model. */
const OTHER_PARTS = /^(decoder|lm_head)\./;

const ACTIVATIONS = ['relu', 'gelu', 'gelu_new', 'gelu_pytorch_tanh', 'silu', 'swish'] as const;

const DEFAULTS = {
  t5: { vocab_size: 32128, d_ff: 2048, num_layers: 6, num_heads: 8, feed_forward_proj: 'relu' },
  umt5: { vocab_size: 250112, d_ff: 1024, num_layers: 8, num_heads: 6, feed_forward_proj: 'gated-gelu' },
};

const configSchema = z.object({
  model_type: z.enum(['t5', 'umt5']),
  vocab_size: width,
  d_model: width.default(512),
  d_kv: width.default(64),
  d_ff: width,
  num_layers: blockCount,
  num_heads: width,
  relative_attention_num_buckets: width.min(4).default(32),
  relative_attention_max_distance: width.default(128),
  layer_norm_epsilon: z.number().positive().default(1e-6),
  feed_forward_proj: z.enum(ACTIVATIONS.flatMap((name) => [name, `gated-${name}`])),
  dense_act_fn: activationOption(ACTIVATIONS, 'relu'),
  is_gated_act: z.boolean(),
  is_decoder: switchedOff,
});

type Config = z.output<typeof configSchema>;

/** transformers derives the activation and the gate from `feed_forward_proj`, unless the file has them. */
function withDefaults(json: Record<string, unknown>): object {
  const config = { ...DEFAULTS[json.model_type as Config['model_type']], ...json };
  const form = String(config.feed_forward_proj);
  const activation = form === 'gated-gelu' ? 'gelu_new' : form.replace('gated-', '');
  return { dense_act_fn: activation, is_gated_act: form.startsWith('gated-'), ...config };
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
function attend(qkv: Tensor, biases: Tensor, config: Config, own: Parameters): Tensor {
  const tokens = qkv.length(0);
  const byOffset = Array.from({ length: 2 * tokens }, (_, at) => bucketOf(at - tokens, config));
  const buckets = Float32Array.from(
    { length: tokens ** 2 },
    (_, at) => byOffset[tokens + (at % tokens) - Math.floor(at / tokens)],
  );
  const bias = lookup(biases, Tensor.of(buckets, [tokens, tokens])).permute([2, 0, 1]);
  if (own.checkpoint.attention.bits) {
    const [q, k, v] = reshape(qkv, [1, tokens, -1]).chunk(3);
    return reshape(own.attend(q, k, v, { heads: config.num_heads, scale: 1, bias }), [tokens, -1]);
  }
  // The fused kernel would give other last bits in float, and so other clips for the same seeds.
  const [q, k, v] = qkv.chunk(3).map((part) => reshape(part, [tokens, config.num_heads, -1]).permute([1, 0, 2]));
  const mixed = matmul(softmax(binary('add', matmul(q, transposed(k)), bias)), v);
  return reshape(mixed.permute([1, 0, 2]), [tokens, -1]);
}

function attentionStep(parameters: Parameters, biases: Tensor, config: Config): EncoderStep {
  const [own, width, inner] = [parameters.at('SelfAttention'), config.d_model, config.num_heads * config.d_kv];
  const gain = parameters.tensor('layer_norm.weight', [width]);
  const toQkv = own.linear('qkv', width, 3 * inner, { role: 'attention-input', bias: false, joins: ['q', 'k', 'v'] });
  const toOut = own.linear('o', inner, width, { role: 'attention-output', bias: false });
  return {
    layers: [toQkv, toOut],
    forward(x, lengths) {
      const qkv = toQkv.forward(rmsNorm(x, gain, config.layer_norm_epsilon));
      let end = 0;
      const texts = lengths.map((length) => {
        end += length;
        return scope(() => attend(qkv.narrow(0, end - length, length), biases, config, own));
      });
      return toOut.forward(concat(texts, 0), { after: { residual: x } });
    },
  };
}

function feedForwardStep(parameters: Parameters, config: Config): EncoderStep {
  const { d_model: width, d_ff: hidden, dense_act_fn: activation, is_gated_act: isGated } = config;
  const [own, joins] = [parameters.at('DenseReluDense'), isGated ? ['wi_0', 'wi_1'] : ['wi']];
  const gain = parameters.tensor('layer_norm.weight', [width]);
  const expand = own.linear('wi', width, joins.length * hidden, { role: 'feed-forward', bias: false, joins });
  const contract = own.linear('wo', hidden, width, { role: 'feed-forward', bias: false });
  return {
    layers: [expand, contract],
    forward(x) {
      const [wide, after] = [expand.forward(rmsNorm(x, gain, config.layer_norm_epsilon)), { residual: x }];
      if (!isGated) return contract.forward(wide, { before: { activation }, after });
      const [gate, value] = wide.chunk(2);
      return contract.forward(binary('mul', activate(activation, gate), value), { after });
    },
  };
}

export function buildT5(json: Record<string, unknown>, checkpoint: Checkpoint): TextEncoder {
  const config = parseConfig(configSchema, withDefaults(json), configName(checkpoint));
  const { d_model: width, relative_attention_num_buckets: buckets } = config;
  const table = WORD_TABLES.find((key) => checkpoint.stored.has(key)) ?? WORD_TABLES[0];
  const embed = wordTable(checkpoint, table, config.vocab_size, width);
  for (const key of checkpoint.stored.keys())
    if (WORD_TABLES.includes(key) || OTHER_PARTS.test(key)) checkpoint.ignore(key);
  const own = checkpoint.root.at('encoder');
  const biasesOf = (block: number): Tensor =>
    own.tensor(`block.${block}.layer.0.SelfAttention.relative_attention_bias.weight`, [buckets, config.num_heads]);
  const shared = config.model_type === 't5' ? biasesOf(0) : undefined;
  const steps = Array.from({ length: config.num_layers }, (_, index) => [
    attentionStep(own.at('block', index, 'layer.0'), shared ?? biasesOf(index), config),
    feedForwardStep(own.at('block', index, 'layer.1'), config),
  ]).flat();
  const gain = own.tensor('final_layer_norm.weight', [width]);
  return {
    width,
    layers: checkpoint.layers,
    embed,
    steps: [...steps, { layers: [], forward: (x) => rmsNorm(x, gain, config.layer_norm_epsilon) }],
  };
}
