// Stable Diffusion 1 and 2 as single files, whose UNet has the names of latent diffusion's own code.
import { isRecord } from '../../formats/text.js';
import { toFloat32 } from '../../formats/weights/stored-tensor.js';
import { countUnder, remapped, rewritten, type Tensors } from '../../formats/weights/views.js';
import { meanOf, rootMeanSquare } from '../../tensor/values.js';
import { AUTOENCODER_KL } from '../single-file/autoencoder.js';
import type { PublishedModel, SingleFileLayout } from '../single-file/layout.js';
import type { ModuleParts } from '../single-file/modules.js';
import { CLIP_H, CLIP_L, CLIP_TOKENIZER, OPEN_CLIP_TOKENIZER } from '../single-file/text-encoders.js';

const OUTER_NAMES: readonly (readonly [RegExp, string])[] = [
  [/^input_blocks\.0\.0\./, 'conv_in.'],
  [/^time_embed\.0\.cond_proj\./, 'time_embedding.cond_proj.'],
  [/^time_embed\.0\./, 'time_embedding.linear_1.'],
  [/^time_embed\.2\./, 'time_embedding.linear_2.'],
  [/^label_emb\.0\.0\./, 'add_embedding.linear_1.'],
  [/^label_emb\.0\.2\./, 'add_embedding.linear_2.'],
  [/^middle_block\.0\./, 'mid_block.resnets.0.'],
  [/^middle_block\.1\./, 'mid_block.attentions.0.'],
  [/^middle_block\.2\./, 'mid_block.resnets.1.'],
  [/^out\.0\./, 'conv_norm_out.'],
  [/^out\.2\./, 'conv_out.'],
];

const RESNET_NAMES: readonly (readonly [RegExp, string])[] = [
  [/\.in_layers\.0\./, '.norm1.'],
  [/\.in_layers\.2\./, '.conv1.'],
  [/\.emb_layers\.1\./, '.time_emb_proj.'],
  [/\.out_layers\.0\./, '.norm2.'],
  [/\.out_layers\.3\./, '.conv2.'],
  [/\.skip_connection\./, '.conv_shortcut.'],
];

/**
 * diffusers' name for a tensor, such as `input_blocks.4.1.proj_in.weight`. The original numbers its blocks straight
 * through the levels, with a place for each downsampler. A name that it does not have comes back as it is.
 */
export function diffusersUnetName(name: string, layersPerBlock = 2): string {
  const outer = rewritten(name, OUTER_NAMES);
  const [, path, number, member, rest] = /^(input|output)_blocks\.(\d+)\.(\d+)\.(.*)$/.exec(outer) ?? [];
  if (!path) return rewritten(outer, RESNET_NAMES);
  const [side, place] = path === 'input' ? ['down', Number(number) - 1] : ['up', Number(number)];
  const block = `${side}_blocks.${Math.floor(place / (layersPerBlock + 1))}`;
  if (/^(op|conv)\./.test(rest)) return `${block}.${side}samplers.0.${rest.replace(/^op/, 'conv')}`;
  const kind = member === '0' ? 'resnets' : 'attentions';
  return rewritten(`${block}.${kind}.${place % (layersPerBlock + 1)}.${rest}`, RESNET_NAMES);
}

export function unetToDiffusers(tensors: Tensors): Tensors {
  const places = Array.from({ length: countUnder(tensors, 'input_blocks.') }, (_, place) => place);
  const layersPerBlock =
    (places.find((place) => tensors.has(`input_blocks.${place}.0.op.weight`)) ?? places.length) - 1;
  return remapped(tensors, (name) => diffusersUnetName(name, Math.max(1, layersPerBlock)));
}

/** The underscores that were dots are those beside a number. */
export function underscoredUnetModule(name: string, config: unknown): ModuleParts {
  const layers = isRecord(config) && typeof config.layers_per_block === 'number' ? config.layers_per_block : undefined;
  return { names: [diffusersUnetName(`${name.replace(/_(?=\d)|(?<=\d)_/g, '.')}.`, layers).slice(0, -1)] };
}

/** Whether it is such a UNet with text, and whether it also takes a vector, as SDXL's does. */
export function unetKind(tensors: Tensors): 'plain' | 'with-vector' | undefined {
  if (!tensors.has('input_blocks.0.0.weight') || !tensors.has('time_embed.2.weight')) return undefined;
  return tensors.has('label_emb.0.0.weight') ? 'with-vector' : 'plain';
}

/** The few sizes that tell the published UNets apart. Undefined unless its first level has their 320 channels. */
export function surveyUnet(tensors: Tensors): { inputs: number; blocks: number; context?: number } | undefined {
  const [width, inputs] = tensors.get('input_blocks.0.0.weight')?.shape ?? [];
  const context = tensors.get('middle_block.1.transformer_blocks.0.attn2.to_k.weight')?.shape[1];
  return width === 320 ? { inputs, blocks: countUnder(tensors, 'input_blocks.'), context } : undefined;
}

const UNET = {
  _class_name: 'UNet2DConditionModel',
  block_out_channels: [320, 640, 1280, 1280],
  down_block_types: ['CrossAttnDownBlock2D', 'CrossAttnDownBlock2D', 'CrossAttnDownBlock2D', 'DownBlock2D'],
  up_block_types: ['UpBlock2D', 'CrossAttnUpBlock2D', 'CrossAttnUpBlock2D', 'CrossAttnUpBlock2D'],
  layers_per_block: 2,
  out_channels: 4,
  sample_size: 64,
};

function versionOne(inputs: number): PublishedModel {
  return {
    name: 'Stable Diffusion 1',
    pipeline: 'sd1',
    denoiser: { ...UNET, in_channels: inputs, cross_attention_dim: 768, attention_head_dim: 8 },
    components: { vae: AUTOENCODER_KL, text_encoder: CLIP_L },
    tokenizers: { tokenizer: CLIP_TOKENIZER },
  };
}

/** The two kinds have the same shapes. ComfyUI found that this bias spreads further in those that predict velocity. */
function seemsToPredictVelocity(tensors: Tensors): boolean {
  const bias = tensors.get('output_blocks.11.1.transformer_blocks.0.norm1.bias');
  const values = bias ? toFloat32(bias) : new Float32Array(1);
  const mean = meanOf([...values]);
  return rootMeanSquare(values.map((value) => value - mean)) > 0.09;
}

function versionTwo(inputs: number, tensors: Tensors, fileName: string): PublishedModel {
  const isTurbo = /(^|[^a-z])sd[-_ ]?turbo/i.test(fileName);
  const isKnown = isTurbo || inputs !== 4;
  const isVelocity = !isKnown && seemsToPredictVelocity(tensors);
  const kind = isVelocity ? 'v-prediction at 768 pixels' : 'noise prediction at 512 pixels';
  return {
    name: isTurbo ? 'SD-Turbo' : `Stable Diffusion 2 with ${kind}`,
    pipeline: isTurbo ? 'sd-turbo' : 'sd2',
    ...(isVelocity && { scheduler: { prediction_type: 'v_prediction' } }),
    denoiser: {
      ...UNET,
      in_channels: inputs,
      cross_attention_dim: 1024,
      attention_head_dim: [5, 10, 20, 20],
      use_linear_projection: true,
      sample_size: isVelocity ? 96 : 64,
    },
    components: { vae: { ...AUTOENCODER_KL, sample_size: 768 }, text_encoder: CLIP_H },
    tokenizers: { tokenizer: OPEN_CLIP_TOKENIZER },
    doubt: isKnown ? undefined : `its weights suggest Stable Diffusion 2 with ${kind}; if that is wrong, give --config`,
  };
}

export const stableDiffusionFile: SingleFileLayout = {
  holds: (tensors) => unetKind(tensors) === 'plain',
  toDiffusers: unetToDiffusers,
  underscoredModule: underscoredUnetModule,
  identify(tensors, fileName) {
    const found = surveyUnet(tensors);
    if (found?.blocks !== 12) return undefined;
    if (found.context === 768) return versionOne(found.inputs);
    return found.context === 1024 ? versionTwo(found.inputs, tensors, fileName) : undefined;
  },
};
