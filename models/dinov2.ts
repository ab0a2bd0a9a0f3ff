// DINOv2's vision transformer (Oquab et al., 2024), as transformers' Dinov2Model.
import { z } from 'zod';
import { configName, type WeightSource } from '../formats/weights/source.js';
import { type Activation, binary } from '../tensor/elementwise.js';
import { concat, lasting, reshape } from '../tensor/layout.js';
import { chain, scope } from '../tensor/memory.js';
import { applyPrologue, type Norm } from '../tensor/prologue.js';
import { cubic } from '../tensor/spatial/image-resize.js';
import { resample, type Taps } from '../tensor/spatial/resample.js';
import { squareWindow } from '../tensor/spatial/window.js';
import type { Tensor } from '../tensor/tensor.js';
import { SelfAttention } from './blocks/self-attention.js';
import { activationOption, blockCount, flag, only, parseConfig, switchedOff, width } from './config.js';
import type { Layer } from './layer.js';
import { Checkpoint, type Parameters } from './parameters.js';

export const DINOV2_INPUT = { channels: 3, height: 224, width: 224 } as const;

/** The published files have the first, and transformers 5 holds the second in memory. */
const ATTENTION_NAMES = [
  { inputs: ['attention.query', 'attention.key', 'attention.value'], output: 'output.dense' },
  { inputs: ['q_proj', 'k_proj', 'v_proj'], output: 'o_proj' },
] as const;

const configSchema = z.object({
  model_type: z.literal('dinov2'),
  hidden_size: width.default(768),
  num_hidden_layers: blockCount.default(12),
  num_attention_heads: width.default(12),
  mlp_ratio: z.number().positive().max(64).default(4),
  hidden_act: activationOption(['gelu', 'gelu_new', 'gelu_pytorch_tanh', 'relu', 'silu'], 'gelu'),
  layer_norm_eps: z.number().positive().default(1e-6),
  image_size: width.default(224),
  patch_size: width.max(DINOV2_INPUT.width).default(14),
  num_channels: only(3),
  qkv_bias: flag(true),
  use_swiglu_ffn: switchedOff,
});

type Config = z.output<typeof configSchema>;

class Block {
  private readonly norms: readonly Norm[];
  private readonly layerScales: readonly Tensor[];
  private readonly attention: SelfAttention;
  private readonly expand: Layer;
  private readonly activation: Activation;
  private readonly contract: Layer;

  constructor(parameters: Parameters, config: Config) {
    const { hidden_size: width, num_attention_heads: heads, qkv_bias: bias } = config;
    const hidden = Math.floor(width * config.mlp_ratio);
    this.norms = [1, 2].map((half) => parameters.norm(`norm${half}`, width, config.layer_norm_eps));
    this.layerScales = [1, 2].map((half) => parameters.tensor(`layer_scale${half}.lambda1`, [width]));
    const names =
      ATTENTION_NAMES[Number(parameters.checkpoint.stored.has(`${parameters.prefix}attention.q_proj.weight`))];
    this.attention = new SelfAttention(parameters.at('attention'), width, heads, { bias, names });
    this.expand = parameters.linear('mlp.fc1', width, hidden);
    this.activation = config.hidden_act;
    this.contract = parameters.linear('mlp.fc2', hidden, width);
  }

  forward(x: Tensor): Tensor {
    const { norms, layerScales, activation } = this;
    const attended = this.attention.forward(x, {
      before: { norm: norms[0] },
      after: { gate: layerScales[0], residual: x },
    });
    const hidden = this.expand.forward(attended, { before: { norm: norms[1] }, after: { activation } });
    return this.contract.forward(hidden, { after: { gate: layerScales[1], residual: attended } });
  }
}

/** PyTorch's bicubic interpolation, which does not antialias. */
function positionTaps(from: number, to: number): Taps[] {
  return Array.from({ length: to }, (_, index) => {
    const centre = ((index + 0.5) * from) / to - 0.5;
    const sources = [-1, 0, 1, 2].map((offset) => Math.floor(centre) + offset);
    return sources.map((source) => [Math.min(from - 1, Math.max(0, source)), cubic(source - centre, -0.75)] as const);
  });
}

/** Takes normalized channels-last images of `DINOV2_INPUT` to their class tokens after the last norm. */
export function loadDinov2(source: WeightSource): (images: Tensor) => Tensor {
  const config = parseConfig(configSchema, source.config(), configName(source));
  const { hidden_size: width, patch_size: patch } = config;
  const [trainedSide, side] = [config.image_size, DINOV2_INPUT.width].map((pixels) => Math.floor(pixels / patch));
  const checkpoint = new Checkpoint(source.origin, source.tensors());
  const { root } = checkpoint;
  const embedding = root.conv('embeddings.patch_embeddings.projection', 3, width, squareWindow(patch, patch));
  const classToken = root.tensor('embeddings.cls_token', [1, 1, width]);
  const positions = root.tensor('embeddings.position_embeddings', [1, 1 + trainedSide ** 2, width]);
  const blocks = Array.from(
    { length: config.num_hidden_layers },
    (_, at) => new Block(root.at('encoder.layer', at), config),
  );
  const norm = root.norm('layernorm', width, config.layer_norm_eps);
  checkpoint.ignore('embeddings.mask_token');
  checkpoint.finish();

  const first = scope(() => lasting(binary('add', classToken, positions.narrow(1, 0, 1))));
  const grid = scope(() => {
    const trained = reshape(positions.narrow(1, 1, trainedSide ** 2), [1, trainedSide, trainedSide, width]);
    const taps = positionTaps(trainedSide, side);
    return lasting(resample(resample(trained, 2, taps), 1, taps));
  });
  return (images) => {
    const count = images.length(0);
    const patches = reshape(binary('add', embedding.forward(images), grid), [count, side ** 2, width]);
    const tokens = concat([first.expand([count, 1, width]), patches], 1);
    const last = chain(tokens, blocks, (x, block) => block.forward(x));
    return applyPrologue(reshape(last.narrow(1, 0, 1), [count, width]), { norm });
  };
}
