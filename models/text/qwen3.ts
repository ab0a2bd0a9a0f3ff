// The language model Qwen3 (Yang et al., 2025), as transformers' Qwen3Model, as far as the hidden states that are read.
import { z } from 'zod';
import { UserError } from '../../errors.js';
import { configName } from '../../formats/weights/source.js';
import { copyInto } from '../../tensor/elementwise.js';
import { concat, reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { rmsNorm } from '../../tensor/rms-norm.js';
import { Tensor } from '../../tensor/tensor.js';
import { swigluFeedForward } from '../blocks/feed-forward.js';
import { gridPlaces, Rotary } from '../blocks/rotary.js';
import { blockCount, flag, only, parseConfig, switchedOff, width } from '../config.js';
import type { Layer } from '../layer.js';
import { type Checkpoint, Parameters } from '../parameters.js';
import { type EncoderStep, type EncoderUse, type TextEncoder, wordTable } from './encoder.js';

const base = z.number().positive();
const plainRotary = z.object({ rope_type: only('default'), type: only('default'), rope_theta: base.optional() });

const configSchema = z
  .object({
    vocab_size: width.default(151936),
    hidden_size: width.default(4096),
    intermediate_size: width.default(22016),
    num_hidden_layers: blockCount.default(32),
    num_attention_heads: width.default(32),
    num_key_value_heads: width.nullable().default(32),
    head_dim: width.multipleOf(2).default(128),
    hidden_act: only('silu', 'swish'),
    rms_norm_eps: z.number().positive().default(1e-6),
    attention_bias: flag(false),
    rope_theta: base.default(10000),
    rope_scaling: plainRotary.nullish(),
    rope_parameters: plainRotary.nullish(),
    use_sliding_window: switchedOff,
  })
  .refine(
    ({ num_attention_heads: heads, num_key_value_heads: shared }) => heads % (shared ?? heads) === 0,
    'num_key_value_heads must divide num_attention_heads',
  );

type Config = z.output<typeof configSchema>;

/** Half of a block, over one text's [1, tokens, width], whose first `words` tokens are not padding. */
interface Module {
  readonly layers: readonly Layer[];
  forward(x: Tensor, words: number): Tensor;
}

/** Each head of keys or values, once for every head of queries that shares it. */
function repeatHeads(x: Tensor, headSize: number, times: number): Tensor {
  const [tokens, heads] = [x.length(1), x.length(2) / headSize];
  return reshape(reshape(x, [tokens, heads, 1, headSize]).expand([tokens, heads, times, headSize]), [1, tokens, -1]);
}

function attention(parameters: Parameters, config: Config, rotaryFor: (tokens: number) => Rotary): Module {
  const { hidden_size: width, num_attention_heads: heads, head_dim: headSize, rms_norm_eps: epsilon } = config;
  const [own, shared] = [parameters.at('self_attn'), config.num_key_value_heads ?? heads];
  const options = { role: 'attention-input', bias: config.attention_bias } as const;
  const gain = parameters.tensor('input_layernorm.weight', [width]);
  const toQ = own.linear('q_proj', width, heads * headSize, options);
  const toKv = own.linear('kv_proj', width, 2 * shared * headSize, { ...options, joins: ['k_proj', 'v_proj'] });
  const [ofQ, ofK] = ['q_norm', 'k_norm'].map((name) => ({ gain: own.tensor(`${name}.weight`, [headSize]), epsilon }));
  const toOut = own.linear('o_proj', heads * headSize, width, { ...options, role: 'attention-output' });
  return {
    layers: [toQ, toKv, toOut],
    forward(x, words) {
      const [tokens, normed] = [x.length(1), rmsNorm(x, gain, epsilon)];
      const rotary = rotaryFor(tokens);
      const q = rotary.turnHeads(toQ.forward(normed), ofQ, 'split');
      // Padding sees the whole text and nothing sees padding, so it needs no keys or values.
      const [keys, values] = toKv.forward(normed.narrow(1, 0, words)).chunk(2);
      const [k, v] = [rotary.narrow(0, words).turnHeads(keys, ofK, 'split'), values].map((part) =>
        repeatHeads(part, headSize, heads / shared),
      );
      const mixed = [own.attend(q.narrow(1, 0, words), k, v, { heads, causal: true })];
      if (words < tokens) mixed.push(own.attend(q.narrow(1, words, tokens - words), k, v, { heads }));
      return toOut.forward(concat(mixed, 1), { after: { residual: x } });
    },
  };
}

function feedForward(parameters: Parameters, config: Config): Module {
  const [own, { hidden_size: width, intermediate_size: hidden }] = [parameters.at('mlp'), config];
  const options = { role: 'feed-forward', bias: false } as const;
  const gain = parameters.tensor('post_attention_layernorm.weight', [width]);
  const expand = own.linear('gate_up_proj', width, 2 * hidden, { ...options, joins: ['gate_proj', 'up_proj'] });
  const contract = own.linear('down_proj', hidden, width, options);
  const compute = swigluFeedForward(expand, contract);
  return {
    layers: [expand, contract],
    forward: (x) => compute(rmsNorm(x, gain, config.rms_norm_eps), { after: { residual: x } }),
  };
}

function rotaries({ rope_scaling, rope_parameters, rope_theta, head_dim }: Config): (tokens: number) => Rotary {
  const axes = { pairs: [head_dim / 2], base: (rope_scaling ?? rope_parameters)?.rope_theta ?? rope_theta };
  let [longest, rotary] = [0, Rotary.at([], axes)];
  return (tokens) => {
    if (tokens > longest) [longest, rotary] = [tokens, Rotary.at(gridPlaces([tokens]), axes)];
    return rotary.narrow(0, tokens);
  };
}

/** A row holds all the states that are read, side by side. The step reads place `from` of them, and writes place `to`. */
function asStep({ layers, forward }: Module, states: number, from: number, to: number): EncoderStep {
  return {
    layers,
    forward(x, _, texts) {
      const places = x.chunk(states);
      let end = 0;
      const outputs = texts.map(({ length, padding = 0 }) => {
        end += length;
        const own = reshape(places[from].narrow(0, end - length, length), [1, length, -1]);
        return scope(() => reshape(forward(own, length - padding), [length, -1]));
      });
      return concat(places.with(to, concat(outputs, 0)), 1);
    },
  };
}

export function buildQwen3(json: object, checkpoint: Checkpoint, { hiddenStates = [-1] }: EncoderUse): TextEncoder {
  const config = parseConfig(configSchema, json, configName(checkpoint));
  const { hidden_size: width, num_hidden_layers: blocks } = config;
  const depths = hiddenStates.map((index) => (index < 0 ? blocks + 1 + index : index));
  const deepest = Math.max(...depths);
  if (deepest > blocks) {
    throw new UserError(
      `${checkpoint.origin}: its pipeline reads hidden state ${deepest}, but it has ${blocks} layers`,
    );
  }
  const root = new Parameters(checkpoint, checkpoint.stored.has('embed_tokens.weight') ? '' : 'model.');
  const readWords = wordTable(checkpoint, `${root.prefix}embed_tokens.weight`, config.vocab_size, width);
  const rotaryFor = rotaries(config);
  const placeAt = (depth: number): number => depths.findIndex((wanted) => wanted >= depth);
  const step = (module: Module, from: number, to: number): EncoderStep =>
    asStep(module, depths.length, placeAt(from), placeAt(to));
  const steps = Array.from({ length: deepest }, (_, index) => [
    step(attention(root.at('layers', index), config, rotaryFor), index, index + 1),
    step(feedForward(root.at('layers', index), config), index + 1, index + 1),
  ]).flat();
  // Only the very last state is normalized.
  if (deepest === blocks) {
    const gain = root.tensor('norm.weight', [width]);
    steps.push(step({ layers: [], forward: (x) => rmsNorm(x, gain, config.rms_norm_eps) }, blocks, blocks));
  }
  for (const key of checkpoint.stored.keys()) {
    const block = Number(/^(?:model\.)?layers\.(\d+)\./.exec(key)?.[1]);
    if ((block >= deepest && block < blocks) || /^(lm_head|(model\.)?norm)\./.test(key)) checkpoint.ignore(key);
  }
  return {
    width: depths.length * width,
    layers: checkpoint.layers,
    embed(texts) {
      const words = readWords(texts);
      const all = Tensor.of(new Float32Array(words.size * depths.length), [words.length(0), depths.length * width]);
      copyInto(all.narrow(1, 0, width), words);
      return all;
    },
    steps,
  };
}
