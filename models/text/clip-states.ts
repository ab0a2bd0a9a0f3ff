// What pipelines read from CLIP besides its last hidden state: an earlier one, and the pooled output.
import { Tensor } from '../../tensor/tensor.js';
import { concatenated } from '../../tensor/values.js';
import { encodeInSteps, type TextEncoder, type Texts } from './encoder.js';

export interface ClipRequest {
  /** How many of the last blocks the states leave out. */
  readonly skipped?: number;
  /** Whether the states pass the final norm. */
  readonly isNormed?: boolean;
  /** Asks for the pooled output too: as it is, or through the text projection. It always comes from all the blocks. */
  readonly pooled?: 'plain' | 'projected';
}

export interface ClipStates {
  /** [1, tokens, width] */
  readonly states: Tensor;
  /** [1, width] */
  readonly pooled?: Tensor;
}

/** Runs only the blocks that the request needs, each once. The texts have one length. */
export async function encodeWithClip(
  encoder: TextEncoder,
  texts: Texts,
  { skipped = 0, isNormed = false, pooled }: ClipRequest,
  pause: () => Promise<void>,
): Promise<ClipStates[]> {
  const { steps, width, pooling } = encoder;
  const kept = steps.length - 1 - skipped;
  const early = await encodeInSteps({ ...encoder, steps: steps.slice(0, kept) }, texts, pause);
  const embed = (): Tensor => Tensor.of(concatenated(early), [texts.length * texts[0].length, width]);
  const goOn = (from: number): Promise<Float32Array[]> =>
    encodeInSteps({ ...encoder, embed, steps: steps.slice(from) }, texts, pause);
  const states = isNormed ? await goOn(-1) : early;
  const last = pooled && (await goOn(kept));
  return texts.map((ids, at) => ({
    states: Tensor.of(states[at], [1, ids.length, width]),
    ...(last && { pooled: pooling?.pool(last[at], ids, pooled === 'projected') }),
  }));
}
