// What stands in for text in a class-conditioned video transformer: a learned context for each label, and a learned
// canvas that is joined to the clip, since rotary positions do not tell where in the frame a patch lies.
import { UserError } from '../../errors.js';
import { lookup } from '../../tensor/embedding.js';
import { concat, reshape } from '../../tensor/layout.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';
import type { Companion } from '../family.js';
import type { ClipSize } from '../network.js';
import type { Checkpoint } from '../parameters.js';

/** The folder that holds the two tensors, and what their keys start with among the transformer's. */
export const CONDITIONING = 'conditioning';

export const withLearnedConditioning: Companion['merge'] = (transformer, learned) => ({
  config: transformer.config,
  tensors() {
    const own = [...learned.tensors()].map(([key, tensor]) => [`${CONDITIONING}.${key}`, tensor] as const);
    return new Map([...transformer.tensors(), ...own]);
  },
});

interface Fit {
  readonly textWidth: number;
  /** The input channels that the clip leaves to the canvas. */
  readonly channels: number;
  readonly patch: Shape;
}

export class LearnedConditioning {
  private constructor(
    /** [classes + 1, tokens, width]; the last is the null class. */
    private readonly contexts: Tensor,
    /** [channels, a patch's frames, height, width] */
    private readonly canvas: Tensor,
  ) {}

  static find(checkpoint: Checkpoint, { textWidth, channels, patch }: Fit): LearnedConditioning | undefined {
    const [contexts, canvas] = ['classes', 'canvas'].map((key) => checkpoint.stored.get(`${CONDITIONING}.${key}`));
    if (!contexts && !canvas) return undefined;
    const [[rows = 0, tokens = 0], [, , height = 0, width = 0]] = [contexts?.shape ?? [], canvas?.shape ?? []];
    if (rows < 2 || tokens * channels * height * width < 1 || height % patch[1] !== 0 || width % patch[2] !== 0) {
      throw new UserError(
        `${checkpoint.origin}: its ${CONDITIONING} needs classes of [labels + 1, tokens, ${textWidth}], and a canvas of whole patches for the spare input channels`,
      );
    }
    const own = checkpoint.root.at(CONDITIONING);
    return new LearnedConditioning(
      own.tensor('classes', [rows, tokens, textWidth]),
      own.tensor('canvas', [channels, patch[0], height, width]),
    );
  }

  get classes(): number {
    return this.contexts.length(0) - 1;
  }

  /** The shortest clip. */
  get size(): ClipSize {
    const [, frames, height, width] = this.canvas.shape;
    return { frames, height, width };
  }

  contextOf(labels: Tensor): Tensor {
    const [rows, tokens, width] = this.contexts.shape;
    return reshape(lookup(reshape(this.contexts, [rows, -1]), labels), [-1, tokens, width]);
  }

  /** Adds the canvas's channels, repeated along time. */
  onCanvas(clip: Tensor): Tensor {
    const [channels, frames] = this.canvas.shape;
    const once = reshape(this.canvas, [channels, 1, -1]);
    const repeated = once.expand([clip.length(0), channels, clip.length(2) / frames, once.length(-1)]);
    return concat([clip, reshape(repeated, clip.shape.with(1, channels))], 1);
  }
}
