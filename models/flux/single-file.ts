// FLUX.1 as Black Forest Labs publishes it, and as GGUF and FP8 copies keep it.
import { countUnder, type Tensors } from '../../formats/weights/views.js';
import { AUTOENCODER_KL } from '../single-file/autoencoder.js';
import type { SingleFileLayout } from '../single-file/layout.js';
import { blockTable, type ModuleTable, underscoredModule, withModulesRenamed } from '../single-file/modules.js';
import { CLIP_L, CLIP_TOKENIZER } from '../single-file/text-encoders.js';

const HEAD = 128;

/** What FLUX.2 has kept. */
export const SHARED_MODULES: ModuleTable = {
  img_in: 'x_embedder',
  txt_in: 'context_embedder',
  ...blockTable('double_blocks', 'transformer_blocks', {
    'img_attn.qkv': { names: ['attn.to_q', 'attn.to_k', 'attn.to_v'] },
    'img_attn.norm.query_norm': 'attn.norm_q',
    'img_attn.norm.key_norm': 'attn.norm_k',
    'img_attn.proj': 'attn.to_out.0',
    'txt_attn.qkv': { names: ['attn.add_q_proj', 'attn.add_k_proj', 'attn.add_v_proj'] },
    'txt_attn.norm.query_norm': 'attn.norm_added_q',
    'txt_attn.norm.key_norm': 'attn.norm_added_k',
    'txt_attn.proj': 'attn.to_add_out',
  }),
  ...blockTable('single_blocks', 'single_transformer_blocks', {
    'norm.query_norm': 'attn.norm_q',
    'norm.key_norm': 'attn.norm_k',
  }),
  'final_layer.adaLN_modulation.1': { names: ['norm_out.linear'], swapsHalves: true },
  'final_layer.linear': 'proj_out',
};

/** An embedder's two layers. */
export function embedderTable(from: string, to: string): ModuleTable {
  return { [`${from}.in_layer`]: `${to}.linear_1`, [`${from}.out_layer`]: `${to}.linear_2` };
}

export const FLUX_MODULES: ModuleTable = {
  ...SHARED_MODULES,
  ...embedderTable('time_in', 'time_text_embed.timestep_embedder'),
  ...embedderTable('guidance_in', 'time_text_embed.guidance_embedder'),
  ...embedderTable('vector_in', 'time_text_embed.text_embedder'),
  ...blockTable('double_blocks', 'transformer_blocks', {
    'img_mod.lin': 'norm1.linear',
    'img_mlp.0': 'ff.net.0.proj',
    'img_mlp.2': 'ff.net.2',
    'txt_mod.lin': 'norm1_context.linear',
    'txt_mlp.0': 'ff_context.net.0.proj',
    'txt_mlp.2': 'ff_context.net.2',
  }),
  ...blockTable('single_blocks', 'single_transformer_blocks', {
    'modulation.lin': 'norm.linear',
    linear1: { names: ['attn.to_q', 'attn.to_k', 'attn.to_v', 'proj_mlp'], shares: [1, 1, 1, 4] },
    linear2: 'proj_out',
  }),
};

interface TransformerShape {
  readonly in_channels: number;
  readonly joint_attention_dim: number;
  readonly guidance_embeds: boolean;
}

/** The config that the tensors imply, so pruned copies open too. Undefined unless its heads have the published size. */
export function surveyTransformer(tensors: Tensors): TransformerShape | undefined {
  const [width, inputs] = tensors.get('img_in.weight')?.shape ?? [];
  const gain = ['scale', 'weight'].map((kind) => tensors.get(`single_blocks.0.norm.key_norm.${kind}`)).find(Boolean);
  const config = {
    in_channels: inputs,
    num_layers: countUnder(tensors, 'double_blocks.'),
    num_single_layers: countUnder(tensors, 'single_blocks.'),
    attention_head_dim: HEAD,
    num_attention_heads: width / HEAD,
    joint_attention_dim: tensors.get('txt_in.weight')?.shape[1] ?? 0,
    guidance_embeds: tensors.has('guidance_in.in_layer.weight'),
  };
  return gain?.shape[0] === HEAD && width % HEAD === 0 ? config : undefined;
}

export const FLUX_VAE = {
  ...AUTOENCODER_KL,
  latent_channels: 16,
  sample_size: 1024,
  scaling_factor: 0.3611,
  shift_factor: 0.1159,
  use_quant_conv: false,
  use_post_quant_conv: false,
};

const T5_XXL = {
  architectures: ['T5EncoderModel'],
  model_type: 't5',
  vocab_size: 32128,
  d_model: 4096,
  d_kv: 64,
  d_ff: 10240,
  num_layers: 24,
  num_heads: 64,
  feed_forward_proj: 'gated-gelu',
};

export const fluxFile: SingleFileLayout = {
  holds: (tensors) => tensors.has('double_blocks.0.img_mod.lin.weight'),
  toDiffusers: (tensors) => withModulesRenamed(FLUX_MODULES, tensors),
  underscoredModule: (name) => underscoredModule(FLUX_MODULES, name),
  identify(tensors) {
    const config = surveyTransformer(tensors);
    if (config?.joint_attention_dim !== T5_XXL.d_model) return undefined;
    return {
      name: config.guidance_embeds ? 'FLUX.1-dev' : 'FLUX.1-schnell',
      pipeline: 'flux',
      ...(config.guidance_embeds && { scheduler: { shift: 3, use_dynamic_shifting: true } }),
      denoiser: { _class_name: 'FluxTransformer2DModel', ...config, out_channels: 4 * FLUX_VAE.latent_channels },
      components: { vae: FLUX_VAE, text_encoder: CLIP_L, text_encoder_2: T5_XXL },
      // FLUX's own repositories ask for a login, and every T5 has this vocabulary.
      tokenizers: { tokenizer: CLIP_TOKENIZER, tokenizer_2: { repository: 'google/flan-t5-base', folder: '' } },
    };
  },
};
