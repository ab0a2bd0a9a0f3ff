const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;

/** Picks a share of a stream. Multiples of the golden ratio spread evenly, without falling into step with any period. */
export class EvenPicker {
  private seen = 0;

  constructor(private readonly share: number) {}

  /** The places of those picked among the next `count` items. */
  among(count: number): number[] {
    const picked: number[] = [];
    for (let at = 0; at < count; at++) if ((this.seen++ * GOLDEN_RATIO) % 1 < this.share) picked.push(at);
    return picked;
  }
}
