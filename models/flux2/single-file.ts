// FLUX.2-klein as Black Forest Labs publishes it, and as GGUF and FP8 copies keep it.
import { embedderTable, SHARED_MODULES, surveyTransformer } from '../flux/single-file.js';
import { AUTOENCODER_KL } from '../single-file/autoencoder.js';
import type { SingleFileLayout } from '../single-file/layout.js';
import { blockTable, type ModuleTable, underscoredModule, withModulesRenamed } from '../single-file/modules.js';
import { QWEN3_4B, QWEN3_8B } from '../single-file/text-encoders.js';

/** It takes this many of its encoder's hidden states, side by side. */
const STATES = 3;

export const FLUX2_MODULES: ModuleTable = {
  ...SHARED_MODULES,
  ...embedderTable('time_in', 'time_guidance_embed.timestep_embedder'),
  ...embedderTable('guidance_in', 'time_guidance_embed.guidance_embedder'),
  'double_stream_modulation_img.lin': 'double_stream_modulation_img.linear',
  'double_stream_modulation_txt.lin': 'double_stream_modulation_txt.linear',
  'single_stream_modulation.lin': 'single_stream_modulation.linear',
  ...blockTable('double_blocks', 'transformer_blocks', {
    'img_mlp.0': 'ff.linear_in',
    'img_mlp.2': 'ff.linear_out',
    'txt_mlp.0': 'ff_context.linear_in',
    'txt_mlp.2': 'ff_context.linear_out',
  }),
  ...blockTable('single_blocks', 'single_transformer_blocks', {
    linear1: 'attn.to_qkv_mlp_proj',
    linear2: 'attn.to_out',
  }),
};

const { scaling_factor: _, ...UNSCALED } = AUTOENCODER_KL;
const VAE = { ...UNSCALED, _class_name: 'AutoencoderKLFlux2', latent_channels: 32, sample_size: 1024 };

export const flux2File: SingleFileLayout = {
  holds: (tensors) => tensors.has('single_stream_modulation.lin.weight'),
  toDiffusers: (tensors) => withModulesRenamed(FLUX2_MODULES, tensors),
  whyUnsupported: (tensors) =>
    tensors.has('guidance_in.in_layer.weight') && surveyTransformer(tensors)?.joint_attention_dim === 15360
      ? 'it holds FLUX.2-dev, whose Mistral encoder is not supported; use FLUX.2-klein'
      : undefined,
  underscoredModule: (name) => underscoredModule(FLUX2_MODULES, name),
  identify(tensors, fileName) {
    const config = surveyTransformer(tensors);
    const encoder = [QWEN3_4B, QWEN3_8B].find(
      ({ hidden_size }) => STATES * hidden_size === config?.joint_attention_dim,
    );
    if (!encoder) return undefined;
    // Only their weights tell the two apart.
    const isBase = /(^|[^a-z])base([^a-z]|$)/i.test(fileName);
    return {
      name: isBase ? 'FLUX.2-klein-base' : 'FLUX.2-klein',
      pipeline: isBase ? 'klein-base' : 'klein',
      denoiser: { _class_name: 'Flux2Transformer2DModel', ...config },
      components: { vae: VAE, text_encoder: encoder },
      tokenizers: { tokenizer: { repository: 'black-forest-labs/FLUX.2-klein-4B', folder: 'tokenizer' } },
    };
  },
};
