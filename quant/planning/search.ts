// Turns a budget into a recipe. Each finalist is quantized as a user would, and measured on seeds that chose nothing.

import { UserError } from '../../errors.js';
import { leastBy, meanOf } from '../../tensor/values.js';
import { integerKernels } from '../layer/integer-kernel.js';
import type { DiffproOptions } from '../methods/diffpro.js';
import type { Recipe } from '../recipes/schema.js';
import type { Costs } from './allocation.js';
import type { CandidateEvaluator } from './evaluator.js';
import { type Proposal, Proposer } from './proposals.js';

const ATTEMPTS = 4;
const DECIBELS_PER_BIT = 6;
/** A floor must hold on other seeds, so a mean PSNR counts as this many standard errors less. */
const STANDARD_ERRORS = 2;
/** A plan this little above its floor is not worth another calibration. */
const CLOSE_DECIBELS = 0.75;
const UNLIMITED: Costs = { bytes: Infinity, seconds: Infinity };

interface Finalist extends Proposal, Costs {
  readonly psnr: number;
  readonly surePsnr: number;
}

function roundedUp(value: number): number {
  const unit = 10 ** (Math.floor(Math.log10(value)) - 2);
  return Number((Math.ceil(value / unit) * unit).toPrecision(3));
}

function sizeText(bytes: number): string {
  const [unit, size] = bytes < 1e6 ? ['kB', 1e3] : bytes < 1e9 ? ['MB', 1e6] : ['GB', 1e9];
  return `${Number((bytes / size).toPrecision(7))}${unit}`;
}

class Search {
  private readonly proposer: Proposer;
  private readonly confirmed = new Map<string, Finalist>();
  private smallestBytes = 0;

  constructor(
    private readonly base: Recipe,
    private readonly evaluator: CandidateEvaluator,
    private readonly options: DiffproOptions,
  ) {
    this.proposer = new Proposer(base, evaluator, options);
  }

  async run(): Promise<Recipe> {
    const { maxSize = Infinity, maxLatency = Infinity, minPsnr, latencyMargin } = this.options;
    this.smallestBytes = await this.proposer.prepare();
    this.checkSize(maxSize);
    const fastest = (await this.proposer.measure()) / (1 - latencyMargin);
    if (maxLatency < fastest) {
      const { conditions } = this.evaluator.stopwatch;
      this.refuse(`draws an image in ${maxLatency} s ${conditions}; the fastest needs ${roundedUp(fastest)} s`);
    }
    const limited = maxSize < Infinity || maxLatency < Infinity;
    if (minPsnr !== undefined && !limited) return (await this.smallestAbove(minPsnr)).recipe;
    const plain = limited ? undefined : await this.confirm({ recipe: this.base, variants: new Map() });
    const best = await this.closestWithin({ bytes: plain?.bytes ?? maxSize, seconds: maxLatency }, plain);
    if (minPsnr !== undefined && best.surePsnr < minPsnr) this.refuseFloor(minPsnr);
    return best.recipe;
  }

  private refuse(problem: string): never {
    throw new UserError(`recipe ${this.base.name}: no plan ${problem}`);
  }

  private checkSize(bytes: number): void {
    if (bytes < this.smallestBytes)
      this.refuse(`fits in ${sizeText(bytes)}; the smallest takes ${sizeText(roundedUp(this.smallestBytes))}`);
  }

  private refuseFloor(floor: number): never {
    const best = Math.max(...[...this.confirmed.values()].map(({ surePsnr }) => surePsnr));
    this.refuse(`is sure of ${floor} dB; the best is of ${(Math.floor(10 * best) / 10).toFixed(1)} dB`);
  }

  private get triesUniform(): boolean {
    return this.options.fallback || this.options.search === 'uniform';
  }

  private async confirm(proposal: Proposal): Promise<Finalist> {
    const { evaluator } = this;
    const { recipe } = proposal;
    const known = this.confirmed.get(JSON.stringify(recipe));
    if (known) return known;
    const quantization = await evaluator.quantize(recipe);
    const kernels = integerKernels(evaluator.network.layers, quantization.layers);
    const psnrs = await evaluator.fidelity(kernels, recipe.sampling, 'held-out');
    const psnr = meanOf(psnrs);
    const variance = meanOf(psnrs.map((each) => (each - psnr) ** 2)) / Math.max(1, psnrs.length - 1);
    const finalist = {
      ...proposal,
      psnr,
      surePsnr: psnr - STANDARD_ERRORS * Math.sqrt(variance),
      bytes: await evaluator.bytesOnDisk(quantization),
      seconds: this.options.maxLatency ? await evaluator.stopwatch.image(kernels, recipe.sampling) : 0,
    };
    this.confirmed.set(JSON.stringify(recipe), finalist);
    return finalist;
  }

  /**
   * A finalist may use up half of the margin on time. One that is over the budget is proposed again in less, and one
   * that leaves time unused is proposed again in more.
   */
  private async confirmWithin(
    budget: Costs,
    propose: (limits: Costs) => Promise<Proposal | undefined>,
  ): Promise<Finalist | undefined> {
    const { latencyMargin } = this.options;
    const [aim, allowed] = [1 - latencyMargin, 1 - latencyMargin / 2].map((share) => share * budget.seconds);
    let limits = { bytes: budget.bytes, seconds: aim };
    let best: Finalist | undefined;
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const proposal = await propose(limits);
      if (!proposal) break;
      const finalist = await this.confirm(proposal);
      if (finalist.bytes <= budget.bytes && finalist.seconds <= allowed) {
        if (best && finalist.psnr <= best.psnr) break;
        best = finalist;
        if (aim === Infinity || finalist.seconds >= aim) break;
        limits = { ...limits, seconds: (limits.seconds * allowed) / finalist.seconds };
        continue;
      }
      if (best) break;
      limits = {
        bytes: limits.bytes - 2 * Math.max(0, finalist.bytes - budget.bytes),
        seconds: limits.seconds * Math.min(1, aim / finalist.seconds),
      };
    }
    return best;
  }

  private async closestWithin(budget: Costs, plain?: Finalist): Promise<Finalist> {
    const { proposer, options, triesUniform } = this;
    const ownSteps = options.maxSteps === undefined ? plain : undefined;
    const finalists = [
      triesUniform && (ownSteps ?? (await this.confirmWithin(budget, (limits) => proposer.uniform(limits)))),
      options.search !== 'uniform' && (await this.confirmWithin(budget, (limits) => proposer.mixed(limits))),
    ].flatMap((finalist) => finalist || []);
    if (finalists.length > 0) return leastBy(finalists, ({ psnr }) => -psnr);
    this.checkSize(budget.bytes);
    const size = budget.bytes < Infinity ? [sizeText(budget.bytes)] : [];
    const time = budget.seconds < Infinity ? [`${budget.seconds} s ${this.evaluator.stopwatch.conditions}`] : [];
    return this.refuse(`stayed within ${[...size, ...time].join(' and ')} when measured; raise the budget`);
  }

  /** Homes in on the size at which the floor just holds: first by the layers' errors, then on finalists. */
  private async shrinkMixed(floor: number): Promise<void> {
    const { proposer, smallestBytes } = this;
    const bytesPerBit = proposer.weights / 8;
    let bytes = smallestBytes + 2 * bytesPerBit;
    const propose = (): Promise<Proposal | undefined> => proposer.mixed({ ...UNLIMITED, bytes });
    const moveBy = (decibels: number): void => {
      bytes = Math.max(smallestBytes, bytes + (decibels / DECIBELS_PER_BIT) * bytesPerBit);
    };
    for (let attempt = 0; attempt < ATTEMPTS - 1; attempt++) {
      await this.evaluator.report('Estimating the size', attempt / (ATTEMPTS - 1));
      const proposal = await propose();
      if (proposal) moveBy(floor + 2 * CLOSE_DECIBELS - (await proposer.screen(proposal)));
    }
    await this.evaluator.report('Estimating the size', 1);
    for (let attempt = 0, held = false; attempt < (held ? 2 : ATTEMPTS + 1); attempt++) {
      const proposal = await propose();
      if (!proposal) break;
      const surplus = (await this.confirm(proposal)).surePsnr - floor;
      if (surplus >= 0 && surplus < CLOSE_DECIBELS) return;
      held ||= surplus >= 0;
      // Near 8 bits a byte buys less, so each further miss moves further.
      moveBy((CLOSE_DECIBELS / 2 - surplus) * (surplus < 0 ? 2 ** attempt : 1));
    }
    const best = this.above(floor) ? undefined : await proposer.mixed(UNLIMITED);
    if (best) await this.confirm(best);
  }

  private above(floor: number): Finalist | undefined {
    const holding = [...this.confirmed.values()].filter(({ surePsnr }) => surePsnr >= floor);
    return holding.length > 0 ? leastBy(holding, ({ bytes }) => bytes) : undefined;
  }

  private async smallestAbove(floor: number): Promise<Finalist> {
    const { proposer } = this;
    if (this.options.search !== 'uniform') await this.shrinkMixed(floor);
    const mixed = this.above(floor);
    const smaller = this.triesUniform
      ? await proposer.uniformRecipes({ ...UNLIMITED, bytes: mixed?.bytes ?? Infinity })
      : [];
    // What the screening seeds must show for a recipe to have a chance on the held-out ones.
    const promising =
      floor - CLOSE_DECIBELS + (mixed ? (await proposer.screen(mixed)) - mixed.surePsnr : -CLOSE_DECIBELS);
    for (const [index, uniform] of smaller.entries()) {
      const isLastHope = !mixed && index === smaller.length - 1;
      if (!isLastHope && (await proposer.screen(uniform)) < promising) continue;
      if ((await this.confirm(uniform)).surePsnr >= floor) break;
    }
    return this.above(floor) ?? this.refuseFloor(floor);
  }
}

/** Without a budget, activations keep the recipe's bits. With one, only time is a reason to give them fewer than 8. */
function activationWidths(base: Recipe, options: DiffproOptions): number[] | undefined {
  if (options.maxLatency !== undefined) return [...new Set([8, 7, base.activationBits])];
  return options.maxSize === undefined && options.minPsnr === undefined ? undefined : [8];
}

export function search(base: Recipe, evaluator: CandidateEvaluator, options: DiffproOptions): Promise<Recipe> {
  const activationBits = options.activationBits ?? activationWidths(base, options);
  return new Search(base, evaluator, { ...options, activationBits }).run();
}
