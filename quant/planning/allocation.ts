// Picks one choice for each layer, for the least total error within limits on size and time.
import { leastBy, sumOf } from '../../tensor/values.js';

export interface Costs {
  readonly bytes: number;
  readonly seconds: number;
}

export interface Priced extends Costs {
  readonly error: number;
}

export function totalOf(chosen: readonly Costs[]): Costs {
  return { bytes: sumOf(chosen, ({ bytes }) => bytes), seconds: sumOf(chosen, ({ seconds }) => seconds) };
}

/**
 * From the best choices, gives up the least error for each share of the excess until none is left, then spends what
 * the last move overshot. Undefined if the limits cannot be met.
 */
export function allocate<Choice extends Priced>(
  menus: readonly (readonly Choice[])[],
  limits: Costs,
): Choice[] | undefined {
  if (limits.bytes <= 0 || limits.seconds <= 0) return undefined;
  const chosen = menus.map((candidates) => leastBy(candidates, ({ error }) => error));
  const excess = (bytes: number, seconds: number): number =>
    Math.max(0, bytes / limits.bytes - 1) + Math.max(0, seconds / limits.seconds - 1);

  /** Makes the move of the highest merit, if any has one. */
  const move = (merit: (harm: number, relief: number, spent: number) => number | undefined): boolean => {
    const total = totalOf(chosen);
    const before = excess(total.bytes, total.seconds);
    let best: { merit: number; layer: number; choice: Choice } | undefined;
    for (const [layer, candidates] of menus.entries()) {
      for (const choice of candidates) {
        const [bytes, seconds] = [choice.bytes - chosen[layer].bytes, choice.seconds - chosen[layer].seconds];
        const relief = before - excess(total.bytes + bytes, total.seconds + seconds);
        const value = merit(
          choice.error - chosen[layer].error,
          relief,
          bytes / limits.bytes + seconds / limits.seconds,
        );
        if (value !== undefined && (!best || value > best.merit)) best = { merit: value, layer, choice };
      }
    }
    if (best) chosen[best.layer] = best.choice;
    return best !== undefined;
  };

  while (move((harm, relief) => (relief > 1e-12 ? -harm / relief : undefined)));
  const { bytes, seconds } = totalOf(chosen);
  if (excess(bytes, seconds) > 1e-9) return undefined;
  while (move((harm, relief, spent) => (harm < 0 && relief >= 0 ? -harm / Math.max(spent, 1e-12) : undefined)));
  return chosen;
}
