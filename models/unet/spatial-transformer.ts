// The transformer inside Stable Diffusion's UNet (Rombach et al., 2022): pixels attend to each other, then to the text.
import { gated } from '../../tensor/elementwise.js';
import { reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Norm } from '../../tensor/prologue.js';
import type { Tensor } from '../../tensor/tensor.js';
import { SelfAttention } from '../blocks/self-attention.js';
import type { Layer } from '../layer.js';
import type { Parameters } from '../parameters.js';
import { type Conditions, type ImageBlock, runBlocks } from './blocks.js';

// diffusers fixes both, whatever the config's norm_eps.
export const GROUP_EPSILON = 1e-6;
export const LAYER_EPSILON = 1e-5;

export interface SpatialTransformerShape {
  readonly width: number;
  readonly heads: number;
  readonly contextWidth: number;
  readonly groups: number;
  readonly depth: number;
}

function selfAttention(parameters: Parameters, { width, heads }: SpatialTransformerShape): ImageBlock {
  const norm = parameters.norm('norm1', width, LAYER_EPSILON);
  const attend = new SelfAttention(parameters.at('attn1'), width, heads, { bias: false });
  return { forward: (x) => attend.forward(x, { before: { norm }, after: { residual: x } }) };
}

function crossAttention(parameters: Parameters, { width, heads, contextWidth }: SpatialTransformerShape): ImageBlock {
  const norm = parameters.norm('norm2', width, LAYER_EPSILON);
  const own = parameters.at('attn2');
  const input = { role: 'attention-input', bias: false } as const;
  const toQ = own.linear('to_q', width, width, { ...input, attention: { gives: 'q', heads } });
  const toKv = own.linear('to_kv', contextWidth, 2 * width, {
    ...input,
    joins: ['to_k', 'to_v'],
    attention: { gives: 'kv', heads },
  });
  const toOut = own.linear('to_out.0', width, width, { role: 'attention-output' });
  return {
    forward(x, { context, frames }) {
      if (!context) throw new RangeError('this UNet needs a text context');
      const q = toQ.forward(x, { before: { norm } });
      const [k, v] = toKv.forward(context).chunk(2);
      // A clip's frames share their text, so their pixels are the queries of one sample.
      const mixed = own.attend(frames ? reshape(q, [k.length(0), -1, width]) : q, k, v, { heads });
      return toOut.forward(frames ? reshape(mixed, x.shape) : mixed, { after: { residual: x } });
    },
  };
}

/** GEGLU (Shazeer, 2020). */
export function feedForward(parameters: Parameters, { width }: { readonly width: number }): ImageBlock {
  const norm = parameters.norm('norm3', width, LAYER_EPSILON);
  const expand = parameters.linear('ff.net.0.proj', width, 8 * width, { role: 'feed-forward' });
  const contract = parameters.linear('ff.net.2', 4 * width, width, { role: 'feed-forward' });
  return {
    forward(x) {
      const hidden = scope(() => {
        const [value, gate] = expand.forward(x, { before: { norm } }).chunk(2);
        return gated('gelu', gate, value);
      });
      return contract.forward(hidden, { after: { residual: x } });
    },
  };
}

/** On channels-last images a 1x1 convolution is a linear layer, so `use_linear_projection` changes nothing here. */
export class SpatialTransformer implements ImageBlock {
  private readonly norm: Norm;
  private readonly projectIn: Layer;
  private readonly steps: ImageBlock[] = [];
  private readonly projectOut: Layer;

  constructor(parameters: Parameters, shape: SpatialTransformerShape) {
    const { width, groups, depth } = shape;
    this.norm = parameters.norm('norm', width, GROUP_EPSILON, groups);
    this.projectIn = parameters.linear('proj_in', width, width);
    for (let index = 0; index < depth; index++) {
      const block = parameters.at('transformer_blocks', index);
      this.steps.push(selfAttention(block, shape), crossAttention(block, shape), feedForward(block, shape));
    }
    this.projectOut = parameters.linear('proj_out', width, width);
  }

  forward(x: Tensor, conditions: Conditions): Tensor {
    const tokens = runBlocks(this.projectIn.forward(x, { before: { norm: this.norm } }), this.steps, conditions);
    return this.projectOut.forward(tokens, { after: { residual: x } });
  }
}
