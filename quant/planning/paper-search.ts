// The paper's own search: bits by tiers of a score, refined by evolution, then traded against steps.
import { leastBy, meanOf, sumOf } from '../../tensor/values.js';
import { totalOf } from './allocation.js';
import type { Choice } from './candidates.js';

const FROZEN_SHARE = 0.1;
const POPULATION = 12;
const ELITES = 4;
const GENERATIONS = 6;
const MUTATED_SHARE = 0.1;
const EPSILON = 1e-6;
/** The bits and the group that the low, middle and high tiers start from. */
const TIERS = [
  { bits: 4, group: 288 },
  { bits: 8, group: 128 },
  { bits: 16, group: 0 },
];

type CandidatesByLayer = readonly (readonly Choice[])[];

function bitsOf({ precision }: Choice): number {
  return precision?.weightBits ?? 16;
}

function nearest(candidates: readonly Choice[], bits: number, group: number): Choice {
  const distance = (choice: Choice): number =>
    1e6 * Math.abs(bitsOf(choice) - bits) + Math.abs((choice.precision?.groupSize ?? 0) - group);
  return leastBy(candidates, distance);
}

/** For each layer, the share of the layers that score lower. */
function ranksOf(scores: readonly number[]): number[] {
  return scores.map((score) => scores.filter((other) => other < score).length / scores.length);
}

export function startByTiers(menus: CandidatesByLayer, scores: readonly number[]): Choice[] {
  return ranksOf(scores).map((rank, layer) => {
    const { bits, group } = TIERS[Math.floor(rank * TIERS.length)];
    return nearest(menus[layer], bits, group);
  });
}

/** `drift` measures a plan, on more data if it is to be `thorough`. The same arguments give the same plan. */
export async function evolve(
  menus: CandidatesByLayer,
  scores: readonly number[],
  start: readonly Choice[],
  maxBytes: number,
  drift: (plan: readonly Choice[], thorough: boolean, fraction: number) => Promise<number>,
): Promise<readonly Choice[]> {
  let state = 1;
  const random = (): number => {
    state = (state * 48271) % 2147483647;
    return state / 2147483647;
  };
  const ranks = ranksOf(scores);
  const mutate = (parent: readonly Choice[]): Choice[] =>
    parent.map((choice, layer) =>
      ranks[layer] < 1 - FROZEN_SHARE && random() < MUTATED_SHARE
        ? menus[layer][Math.floor(random() * menus[layer].length)]
        : choice,
    );
  const keyOf = (plan: readonly Choice[]): string => plan.map((choice, layer) => menus[layer].indexOf(choice)).join();
  const seen = new Set([keyOf(start)]);
  let elites = [{ plan: start, fitness: await drift(start, false, 0) }];
  for (let generation = 0; generation < GENERATIONS; generation++) {
    const population = [...elites];
    // Near the budget most children are over it, and they cost nothing to reject.
    for (let tries = 0; population.length < POPULATION && tries < 20 * POPULATION; tries++) {
      const plan = mutate(elites[tries % elites.length].plan);
      if (seen.has(keyOf(plan)) || totalOf(plan).bytes > maxBytes) continue;
      seen.add(keyOf(plan));
      population.push({ plan, fitness: await drift(plan, false, generation / GENERATIONS) });
    }
    elites = population.sort((a, b) => a.fitness - b.fitness).slice(0, ELITES);
  }
  for (const elite of elites) elite.fitness = await drift(elite.plan, true, 1);
  return leastBy(elites, ({ fitness }) => fitness).plan;
}

export interface Trade {
  readonly maxBytes: number;
  readonly steps: number;
  /** The drift of each step that may go, least first, as a multiple of the mean drift. */
  readonly droppable: readonly number[];
  readonly maxSeconds: number;
  /** An image's seconds, given those of the layers in one call. */
  seconds(layers: number, steps: number): number;
}

/** Drops a step or lowers a layer's bits, whichever gains more, until the budget holds. Undefined if it never does. */
export function tradeDown(
  menus: CandidatesByLayer,
  scores: readonly number[],
  start: readonly Choice[],
  trade: Trade,
): { chosen: Choice[]; steps: number } | undefined {
  const [chosen, meanScore] = [[...start], meanOf(scores) || 1];
  for (let steps = trade.steps; ; ) {
    const layers = sumOf(chosen, ({ seconds }) => seconds);
    const now = trade.seconds(layers, steps);
    const slow = now > trade.maxSeconds;
    if (!slow && totalOf(chosen).bytes <= trade.maxBytes) return { chosen, steps };
    const moves = chosen.flatMap((choice, layer) => {
      const lower = menus[layer].filter((other) => bitsOf(other) < bitsOf(choice));
      // At its fewest bits, a layer can still save the multipliers of its groups. A tiny layer may be smallest
      // with more bits, but going back up to those would never end.
      const same = menus[layer].filter((other) => bitsOf(other) === bitsOf(choice));
      const next = lower.length
        ? nearest(lower, bitsOf(choice), choice.precision?.groupSize ?? TIERS[1].group)
        : leastBy([choice, ...same], ({ bytes }) => bytes);
      const saved = slow
        ? now - trade.seconds(layers - choice.seconds + next.seconds, steps)
        : choice.bytes - next.bytes;
      return next === choice ? [] : { layer, next, gain: saved / (EPSILON + scores[layer] / meanScore) };
    });
    const best = moves.length > 0 ? leastBy(moves, ({ gain }) => -gain) : undefined;
    const drift = slow ? trade.droppable[trade.steps - steps] : undefined;
    const stepGain = (now - trade.seconds(layers, steps - 1)) / (EPSILON + (drift ?? 0));
    if (drift !== undefined && (!best || stepGain > best.gain)) steps--;
    else if (best) chosen[best.layer] = best.next;
    else return undefined;
  }
}
