// Lets a replay start at the block where the last one stopped. A step of `chain` leaves nothing behind but its result, so
// that result can stand for the step and all those before it, in any network. What lies between chains is computed again.
import { copy, copyInto } from '../../tensor/elementwise.js';
import { type Chain, chain, discardPages, divertingChains } from '../../tensor/memory.js';
import { sameShape, Tensor } from '../../tensor/tensor.js';

/** What a chain had made of one input after `steps` steps. */
interface Progress {
  readonly steps: number;
  readonly value: Tensor;
}

/** A chain is known by its first block, and by how many chains have begun with that block in the same pass. */
type Chains = Map<object, (Progress | undefined)[]>;

export class KeptActivations {
  private readonly byInput = new Map<object, Chains>();
  private isStepNeeded = false;

  /** Past `bytesLeft`, nothing more is kept, and replays start further back. */
  constructor(private bytesLeft: number) {}

  /** Says that a later replay will need the step that is under way. */
  needStep(): void {
    this.isStepNeeded = true;
  }

  /** Runs a `forward` pass of `input` without the steps that an earlier pass ran and did not ask for again. */
  resume(input: object, forward: () => void): void {
    const chains: Chains = this.byInput.get(input) ?? new Map();
    const begun = new Map<object, number>();
    this.byInput.set(input, chains);
    const diverted: Chain = (first, items, step) => {
      const block: unknown = Array.isArray(items) ? items[0] : undefined;
      if (!(block instanceof Object)) return chain(first, items, step);
      const [turn, turns] = [begun.get(block) ?? 0, chains.get(block) ?? []];
      begun.set(block, turn + 1);
      chains.set(block, turns);
      const kept = turns[turn];
      this.isStepNeeded = false;
      return chain(first, [...[...items].entries()].slice(kept ? kept.steps - 1 : 0), (value, [index, item]) => {
        // A step may overwrite its input, so it gets a copy.
        if (kept && index < kept.steps) return copy(kept.value) as unknown as typeof value;
        const result = step(value, item);
        if (!this.isStepNeeded && result instanceof Tensor) turns[turn] = this.keep(index + 1, result, turns[turn]);
        return result;
      });
    };
    divertingChains(diverted, forward);
  }

  release(): void {
    for (const chains of this.byInput.values())
      for (const progress of [...chains.values()].flat()) if (progress) discardPages(progress.value);
    this.byInput.clear();
  }

  private keep(steps: number, result: Tensor, earlier?: Progress): Progress | undefined {
    if (earlier && sameShape(earlier.value.shape, result.shape))
      return { steps, value: copyInto(earlier.value, result) };
    const more = Float32Array.BYTES_PER_ELEMENT * (result.size - (earlier?.value.size ?? 0));
    if (more > this.bytesLeft) return earlier;
    this.bytesLeft -= more;
    return { steps, value: copyInto(Tensor.of(new Float32Array(result.size), result.shape), result) };
  }
}
