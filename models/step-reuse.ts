// A denoiser's deep features change little and smoothly from step to step, so some steps can do without computing them.
// What is carried over follows DeepCache (Ma, Fang and Wang, 2024) in a UNet and Δ-DiT (Chen and others, 2024) in a
// transformer. As in TaylorSeer (Liu and others, 2025), it is extended along a line, not just repeated.
import { binary, copy, copyInto } from '../tensor/elementwise.js';
import { lasting } from '../tensor/layout.js';
import { chain, scope } from '../tensor/memory.js';
import type { Tensor } from '../tensor/tensor.js';

interface Computed {
  readonly timestep: number;
  readonly value: Tensor;
}

/** The features that one batch carries from its full steps to the others. */
export class StepReuse {
  /** By whatever computed them, and by its turn: the latest, and then the one before. */
  private readonly kept = new Map<object, Computed[][]>();
  private timestep = 0;
  private reuses = false;
  /** How often each key has come up in this call. A graph with a fixed batch runs several times in one. */
  private readonly turns = new Map<object, number>();

  beginCall(timestep: number, reuses: boolean): void {
    [this.timestep, this.reuses] = [timestep, reuses];
    this.turns.clear();
  }

  /** `foreseen` stands for what `key` would compute now. Without it, this call computes that and hands it to `keep`. */
  take(key: object): { foreseen?: Tensor; keep(value: Tensor): void } {
    const [turn, turns] = [this.turns.get(key) ?? 0, this.kept.get(key) ?? []];
    const [latest, earlier] = turns[turn] ?? [];
    this.turns.set(key, turn + 1);
    this.kept.set(key, turns);
    return {
      foreseen: this.reuses && latest ? this.extended(latest, earlier) : undefined,
      keep: (value) => {
        // A solver may call twice at one timestep, and a line needs two.
        const [before, spare] = latest?.timestep === this.timestep ? [earlier, latest] : [latest, earlier];
        const now = { timestep: this.timestep, value: spare ? copyInto(spare.value, value) : lasting(value) };
        turns[turn] = before ? [now, before] : [now];
      },
    };
  }

  private extended(latest: Computed, earlier?: Computed): Tensor {
    if (!earlier) return copy(latest.value);
    const reach = (this.timestep - latest.timestep) / (latest.timestep - earlier.timestep);
    return scope(() => binary('add', latest.value, binary('mul', binary('sub', latest.value, earlier.value), reach)));
  }
}

/** `chain` over a transformer's blocks. A step that reuses adds to its tokens what the blocks would have added. */
export function throughBlocks<Block>(
  reuse: StepReuse | undefined,
  tokens: Tensor,
  blocks: readonly Block[],
  step: (tokens: Tensor, block: Block) => Tensor,
): Tensor {
  if (!reuse) return chain(tokens, blocks, step);
  const { foreseen, keep } = reuse.take(blocks);
  if (foreseen) return binary('add', tokens, foreseen);
  const result = chain(tokens, blocks, step);
  scope(() => keep(binary('sub', result, tokens)));
  return result;
}
