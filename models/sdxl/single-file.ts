// SDXL as a single file. Its UNet is named as Stable Diffusion's is.
import { countUnder } from '../../formats/weights/views.js';
import { AUTOENCODER_KL } from '../single-file/autoencoder.js';
import type { SingleFileLayout } from '../single-file/layout.js';
import { CLIP_G, CLIP_L, CLIP_TOKENIZER, OPEN_CLIP_TOKENIZER } from '../single-file/text-encoders.js';
import { surveyUnet, underscoredUnetModule, unetKind, unetToDiffusers } from '../unet/single-file.js';

export const TURBO_NAME = /(^|[^a-z])sd[-_ ]?xl[-_ ]?turbo([^a-z]|$)/i;

const UNET = {
  _class_name: 'UNet2DConditionModel',
  block_out_channels: [320, 640, 1280],
  down_block_types: ['DownBlock2D', 'CrossAttnDownBlock2D', 'CrossAttnDownBlock2D'],
  up_block_types: ['CrossAttnUpBlock2D', 'CrossAttnUpBlock2D', 'UpBlock2D'],
  layers_per_block: 2,
  transformer_layers_per_block: [1, 2, 10],
  attention_head_dim: [5, 10, 20],
  cross_attention_dim: 2048,
  use_linear_projection: true,
  addition_embed_type: 'text_time',
  addition_time_embed_dim: 256,
  projection_class_embeddings_input_dim: 2816,
  out_channels: 4,
};

export const sdxlFile: SingleFileLayout = {
  holds: (tensors) => unetKind(tensors) === 'with-vector',
  toDiffusers: unetToDiffusers,
  underscoredModule: underscoredUnetModule,
  identify(tensors, fileName) {
    const found = surveyUnet(tensors);
    const depth = countUnder(tensors, 'middle_block.1.transformer_blocks.');
    if (found?.blocks !== 9 || found.context !== 2048 || depth !== 10) return undefined;
    const isTurbo = TURBO_NAME.test(fileName);
    return {
      name: isTurbo ? 'SDXL-Turbo' : 'SDXL',
      pipeline: isTurbo ? 'sdxl-turbo' : 'sdxl',
      denoiser: { ...UNET, in_channels: found.inputs, sample_size: isTurbo ? 64 : 128 },
      components: {
        vae: { ...AUTOENCODER_KL, sample_size: 1024, scaling_factor: 0.13025 },
        text_encoder: CLIP_L,
        text_encoder_2: CLIP_G,
      },
      tokenizers: { tokenizer: CLIP_TOKENIZER, tokenizer_2: OPEN_CLIP_TOKENIZER },
    };
  },
};
