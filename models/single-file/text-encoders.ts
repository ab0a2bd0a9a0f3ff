// Finds the text encoders in a file, under the names of transformers, OpenCLIP or llama.cpp, and gives them the first.
import { isRecord } from '../../formats/text.js';
import { remapped, rewritten, splitRows, type Tensors, transposedMatrix, under } from '../../formats/weights/views.js';

type Rules = readonly (readonly [RegExp, string])[];

export interface FoundEncoder {
  readonly kind: 'CLIP' | 'T5' | 'Qwen3';
  readonly width: number;
  readonly tensors: Tensors;
}

const KINDS: Readonly<Record<string, FoundEncoder['kind']>> = { t5: 'T5', umt5: 'T5', qwen3: 'Qwen3' };

/** The same place in every block: `$1` is the block's number. */
function inBlocks(from: string, to: string, names: Readonly<Record<string, string>>): Rules {
  return Object.entries(names).map(([old, now]) => [
    new RegExp(`^${from}\\.(\\d+)\\.${old}(?=[._]|$)`),
    `${to}.$1.${now}`,
  ]);
}

const OPEN_CLIP: Rules = [
  [/^token_embedding\./, 'text_model.embeddings.token_embedding.'],
  [/^positional_embedding$/, 'text_model.embeddings.position_embedding.weight'],
  [/^ln_final\./, 'text_model.final_layer_norm.'],
  ...inBlocks('transformer.resblocks', 'text_model.encoder.layers', {
    ln_1: 'layer_norm1',
    ln_2: 'layer_norm2',
    attn: 'self_attn',
    'mlp.c_fc': 'mlp.fc1',
    'mlp.c_proj': 'mlp.fc2',
  }),
];

const GGUF_T5: Rules = [
  [/^token_embd\./, 'shared.'],
  [/^enc\.output_norm\./, 'encoder.final_layer_norm.'],
  [/^enc\.blk\.(\d+)\.attn_([qkvo])\./, 'encoder.block.$1.layer.0.SelfAttention.$2.'],
  ...inBlocks('enc.blk', 'encoder.block', {
    attn_rel_b: 'layer.0.SelfAttention.relative_attention_bias',
    attn_norm: 'layer.0.layer_norm',
    ffn_gate: 'layer.1.DenseReluDense.wi_0',
    ffn_up: 'layer.1.DenseReluDense.wi_1',
    ffn_down: 'layer.1.DenseReluDense.wo',
    ffn_norm: 'layer.1.layer_norm',
  }),
];

const GGUF_QWEN: Rules = [
  [/^token_embd\./, 'model.embed_tokens.'],
  [/^output_norm\./, 'model.norm.'],
  [/^output\./, 'lm_head.'],
  [/^blk\.(\d+)\.attn_([qkv])\./, 'model.layers.$1.self_attn.$2_proj.'],
  [/^blk\.(\d+)\.attn_([qk])_norm\./, 'model.layers.$1.self_attn.$2_norm.'],
  [/^blk\.(\d+)\.ffn_(gate|up|down)\./, 'model.layers.$1.mlp.$2_proj.'],
  ...inBlocks('blk', 'model.layers', {
    attn_output: 'self_attn.o_proj',
    attn_norm: 'input_layernorm',
    ffn_norm: 'post_attention_layernorm',
  }),
];

/** Each is known by a tensor whose last axis is the encoder's width. What comes before that name is its prefix. */
const NAMINGS: readonly { kind: FoundEncoder['kind']; anchor: RegExp; rules?: Rules }[] = [
  { kind: 'CLIP', anchor: /(text_model\.)?embeddings\.position_embedding\.weight$/ },
  { kind: 'CLIP', anchor: /(?<!visual\.)positional_embedding$/, rules: OPEN_CLIP },
  { kind: 'T5', anchor: /encoder\.block\.0\.layer\.0\.SelfAttention\.q\.weight$/ },
  { kind: 'T5', anchor: /enc\.blk\.0\.attn_q\.weight$/, rules: GGUF_T5 },
  { kind: 'Qwen3', anchor: /model\.layers\.0\.self_attn\.q_proj\.weight$/ },
  { kind: 'Qwen3', anchor: /(?<![a-z]\.)blk\.0\.attn_q\.weight$/, rules: GGUF_QWEN },
];

/** CLIP's other half, and what ComfyUI and OpenCLIP keep beside the weights. */
const NOT_WEIGHTS = /^(visual\.|attn_mask$|logit_scale$|spiece_model$)/;
const PICTURE_ENCODER = /(vision_model|embedder\.model\.visual)\.$/;

function renamed(tensors: Tensors, rules: Rules): Tensors {
  return remapped(tensors, (old, tensor) => {
    if (NOT_WEIGHTS.test(old)) return [];
    // OpenCLIP multiplies by this one from the right.
    if (old === 'text_projection') return [['text_projection.weight', transposedMatrix(tensor)]];
    const name = rewritten(old, rules);
    const [, attention, part] = /^(.*\.)in_proj[._](weight|bias)$/.exec(name) ?? [];
    const thirds = attention && splitRows(tensor, new Array(3).fill(tensor.shape[0] / 3));
    return thirds ? thirds.map((third, at) => [`${attention}${'qkv'[at]}_proj.${part}`, third]) : name;
  });
}

/** In the order of their names, which is that of a checkpoint's encoders. */
export function findTextEncoders(file: Tensors): FoundEncoder[] {
  return [...file.keys()].sort().flatMap((name) =>
    NAMINGS.flatMap(({ kind, anchor, rules = [] }) => {
      const prefix = name.replace(anchor, '');
      if (prefix === name || PICTURE_ENCODER.test(prefix)) return [];
      return { kind, width: file.get(name)?.shape.at(-1) ?? 0, tensors: renamed(under(file, prefix), rules) };
    }),
  );
}

function textConfig(config: unknown): Record<string, unknown> {
  const own = isRecord(config) ? config : {};
  return isRecord(own.text_config) ? own.text_config : own;
}

/** What a config calls for. */
export function encoderWanted(config: unknown): Omit<FoundEncoder, 'tensors'> {
  const { model_type: type, hidden_size, d_model } = textConfig(config);
  return {
    kind: Object.hasOwn(KINDS, String(type)) ? KINDS[String(type)] : 'CLIP',
    width: Number(hidden_size ?? d_model ?? 512),
  };
}

/** Stable Diffusion 2 stops one block short of OpenCLIP's last, so its config leaves that out. */
export function withoutSpareBlock(tensors: Tensors, config: unknown): Tensors {
  const spare = `text_model.encoder.layers.${textConfig(config).num_hidden_layers}.`;
  return remapped(tensors, (name) => (name.startsWith(spare) ? [] : name));
}

/** OpenAI's ViT-L/14, and OpenCLIP's ViT-H/14 without its last block and ViT-bigG/14. */
export const CLIP_L = clipConfig(768, 12, 'quick_gelu');
export const CLIP_H = clipConfig(1024, 23, 'gelu');
export const CLIP_G = { ...clipConfig(1280, 32, 'gelu'), architectures: ['CLIPTextModelWithProjection'] };

function clipConfig(width: number, blocks: number, activation: string): object {
  return {
    architectures: ['CLIPTextModel'],
    model_type: 'clip_text_model',
    vocab_size: 49408,
    max_position_embeddings: 77,
    eos_token_id: 2,
    hidden_size: width,
    intermediate_size: 4 * width,
    projection_dim: width,
    num_attention_heads: width / 64,
    num_hidden_layers: blocks,
    hidden_act: activation,
  };
}

export const QWEN3_4B = {
  architectures: ['Qwen3ForCausalLM'],
  model_type: 'qwen3',
  vocab_size: 151936,
  hidden_size: 2560,
  intermediate_size: 9728,
  num_hidden_layers: 36,
  num_attention_heads: 32,
  num_key_value_heads: 8,
  head_dim: 128,
  rope_theta: 1_000_000,
  tie_word_embeddings: true,
};
export const QWEN3_8B = { ...QWEN3_4B, hidden_size: 4096, intermediate_size: 12288, tie_word_embeddings: false };

/** CLIP's vocabulary, which pads with its end marker, and the same as OpenCLIP has it, which pads with "!". */
export const CLIP_TOKENIZER = { repository: 'stabilityai/stable-diffusion-xl-base-1.0', folder: 'tokenizer' };
export const OPEN_CLIP_TOKENIZER = { ...CLIP_TOKENIZER, folder: 'tokenizer_2' };
