// The motion module of AnimateDiff (Guo et al., 2024): each pixel attends to itself in the clip's other frames.
import { copy } from '../../tensor/elementwise.js';
import { reshape } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import type { Norm } from '../../tensor/prologue.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Layer } from '../layer.js';
import type { Parameters } from '../parameters.js';
import { type Conditions, type ImageBlock, runBlocks } from './blocks.js';
import { feedForward, GROUP_EPSILON, LAYER_EPSILON } from './spatial-transformer.js';

export interface MotionShape {
  readonly width: number;
  readonly heads: number;
  readonly groups: number;
  readonly depth: number;
  /** The most frames. */
  readonly longest: number;
}

/** From [clips * outer, ..., width] to [clips * inner, outer, width]. */
function swapped(x: Tensor, clips: number): Tensor {
  const [outer, width] = [x.length(0) / clips, x.length(-1)];
  return reshape(copy(reshape(x, [clips, outer, -1, width]).permute([0, 2, 1, 3])), [-1, outer, width]);
}

/** The layers see a frame as a sample, so its position is the shift of a fused prologue. Only attention sees pixels. */
function temporalAttention(block: Parameters, index: number, positions: Tensor, shape: MotionShape): ImageBlock {
  const [own, { width, heads }] = [block.at(`attn${index}`), shape];
  const norm = block.norm(`norm${index}`, width, LAYER_EPSILON);
  const joins = ['to_q', 'to_k', 'to_v'];
  const toQkv = own.linear('to_qkv', width, 3 * width, {
    role: 'attention-input',
    bias: false,
    joins,
    attention: { gives: 'qkv', heads, overFrames: true },
  });
  const toOut = own.linear('to_out.0', width, width, { role: 'attention-output' });
  return {
    forward(x, { frames = 1 }) {
      const clips = x.length(0) / frames;
      const shift = reshape(positions.narrow(1, 0, frames).expand([clips, frames, width]), [-1, width]);
      const [q, k, v] = scope(() => swapped(toQkv.forward(x, { before: { norm, shift } }), clips)).chunk(3);
      const mixed = scope(() => swapped(own.attend(q, k, v, { heads }), clips));
      return toOut.forward(reshape(mixed, x.shape), { after: { residual: x } });
    },
  };
}

export class MotionModule implements ImageBlock {
  private readonly norm: Norm;
  private readonly projectIn: Layer;
  private readonly steps: ImageBlock[] = [];
  private readonly projectOut: Layer;

  constructor(parameters: Parameters, shape: MotionShape) {
    const { width, heads, groups, depth, longest } = shape;
    parameters.checkDivides(heads, 'attention heads', width);
    this.norm = parameters.norm('norm', width, GROUP_EPSILON, groups);
    this.projectIn = parameters.linear('proj_in', width, width);
    for (let index = 0; index < depth; index++) {
      const block = parameters.at('transformer_blocks', index);
      const positions = block.tensor('pos_embed.pe', [1, longest, width]);
      const attentions = [1, 2].map((number) => temporalAttention(block, number, positions, shape));
      this.steps.push(...attentions, feedForward(block, shape));
    }
    this.projectOut = parameters.linear('proj_out', width, width);
  }

  /** `x` is [clips * frames, height, width, channels]. The first norm spans a whole clip. */
  forward(x: Tensor, conditions: Conditions): Tensor {
    const clips = reshape(x, [x.length(0) / (conditions.frames ?? 1), -1, x.length(-1)]);
    const tokens = reshape(this.projectIn.forward(clips, { before: { norm: this.norm } }), x.shape);
    return this.projectOut.forward(runBlocks(tokens, this.steps, conditions), { after: { residual: x } });
  }
}
