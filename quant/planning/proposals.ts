// Proposes the plan that looks best within some limits, from the layers' measured errors alone.

import { weightCount } from '../../models/layer.js';
import { leastBy, meanOf, sumOf } from '../../tensor/values.js';
import type { DiffproOptions } from '../methods/diffpro.js';
import { planRecipe } from '../recipes/apply-recipe.js';
import type { Recipe, Sampling } from '../recipes/schema.js';
import { allocate, type Costs, totalOf } from './allocation.js';
import { type Candidates, type Choice, listChoices, priceErrors, priceSeconds } from './candidates.js';
import type { CandidateEvaluator, Kernels } from './evaluator.js';
import { evolve, startByTiers, tradeDown } from './paper-search.js';
import { blendScores, describeRows, sampleRows } from './pca-score.js';
import { mixedRecipe, uniformRecipe } from './recipes.js';
import { RoundedLayers, roundingKey, type Variant, type Variants } from './rounded-layers.js';
import { droppingOrder } from './schedules.js';
import { driftOf, spreadOver } from './sensitivity.js';
import { StepChooser } from './step-chooser.js';

const SIZE_CORRECTIONS = 6;
const TIMED_STEPS = 10;
const [QUICK_DRIFT_STEPS, THOROUGH_DRIFT_STEPS] = [6, 12];

export interface Proposal {
  readonly recipe: Recipe;
  readonly variants: Variants;
}

type Phases = DiffproOptions['daqOptions']['phases'];

interface Allocation {
  readonly chosen: readonly Choice[];
  readonly steps: number;
}

export class Proposer {
  private readonly roundedLayers: RoundedLayers;
  private readonly steps: StepChooser;
  private menus: Candidates[] = [];
  private scores: number[] = [];
  /** What the menus do not count: bytes of the folder, seconds of a call, and seconds of an image. */
  private readonly fixed = { bytes: 0, call: 0, image: 0 };
  private readonly screened = new Map<string, number>();

  constructor(
    private readonly base: Recipe,
    private readonly evaluator: CandidateEvaluator,
    private readonly options: DiffproOptions,
  ) {
    this.roundedLayers = new RoundedLayers(evaluator, planRecipe(base, evaluator.network).layers, options);
    this.steps = new StepChooser(evaluator, base.sampling, options);
  }

  get weights(): number {
    return sumOf(this.menus, ({ layer }) => weightCount(layer.definition));
  }

  /** Rounds the layers, and gives the size of the smallest plan. */
  async prepare(): Promise<number> {
    const { base, roundedLayers, evaluator, options } = this;
    await roundedLayers.fill(base);
    this.menus = planRecipe(base, evaluator.network).layers.map((plan) =>
      listChoices(plan, roundedLayers, evaluator, options),
    );
    const [chosen, sampling] = [this.smallest(), this.steps.evenlySpaced(this.steps.most)];
    const bytes = await this.bytesOf(this.proposalOf(chosen, sampling));
    this.fixed.bytes = bytes - totalOf(chosen).bytes;
    return bytes;
  }

  /** Prices the choices, and gives the seconds of the fastest plan. */
  async measure(): Promise<number> {
    const { base, menus, roundedLayers, evaluator, options } = this;
    if (options.search === 'measured') {
      const calibrated = evaluator.settingsFor(base).sampling?.plan ?? evaluator.reference;
      await priceErrors(menus, roundedLayers, evaluator, calibrated.timesteps);
    }
    if (options.search === 'paper') await this.scoreLayers();
    // A recipe must quantize something, so the layer that minds least cannot stay in float.
    const harm = ({ choices }: Candidates, layer: number): number =>
      this.scores[layer] ?? Math.min(...choices.map(({ precision, error }) => (precision ? error : Infinity)));
    const sturdiest = leastBy([...menus.entries()], ([layer, candidates]) => harm(candidates, layer))[1];
    sturdiest.choices = sturdiest.choices.filter(({ precision }) => precision);
    if (options.maxLatency === undefined) return 0;
    this.fixed.call = await priceSeconds(menus, roundedLayers, evaluator);
    this.fixed.image = await evaluator.stopwatch.decoding();
    const fastest = menus.map(({ choices }) => leastBy(choices, ({ seconds }) => seconds));
    // Steps timed one by one are quicker than in a whole run, so the table is scaled to one such run.
    const [steps, layers] = [Math.min(this.steps.most, TIMED_STEPS), totalOf(fastest).seconds];
    const measured = await evaluator.stopwatch.image(this.kernelsOf(fastest), {
      ...base.sampling,
      timesteps: undefined,
      steps,
    });
    const scale = Math.max(1, measured / this.secondsOf(layers, steps));
    for (const choice of menus.flatMap(({ choices }) => choices)) choice.seconds *= scale;
    this.fixed.call *= scale;
    this.fixed.image *= scale;
    return this.secondsOf(scale * layers, this.steps.fewest);
  }

  bytesOf({ recipe, variants }: Proposal): Promise<number> {
    return this.evaluator.bytesOnDisk({
      recipe,
      layers: this.roundedLayers.layersOf(variants),
      sampling: recipe.sampling,
    });
  }

  /** Its mean PSNR on a few seeds. */
  async screen({ recipe, variants }: Proposal): Promise<number> {
    const key = JSON.stringify(recipe);
    // These layers were rounded for the calibration's few timesteps. A finalist's are rounded for its own.
    const stale = recipe.sampling?.prunedFrom ? ['time-embedding', 'modulation'] : [];
    const kept = new Map([...variants].filter(([{ definition }]) => !stale.includes(definition.role)));
    const psnr =
      this.screened.get(key) ??
      meanOf(await this.evaluator.fidelity(this.roundedLayers.kernelsOf(kept), recipe.sampling, 'screening'));
    this.screened.set(key, psnr);
    return psnr;
  }

  /** The uniform recipes that fit, from the fewest bits up, each with as many evenly spaced steps as fit. */
  async uniformRecipes(limits: Costs): Promise<Proposal[]> {
    const { base, options, menus, evaluator } = this;
    const activationBits = Math.max(...(options.activationBits ?? [base.activationBits]));
    const fitting: Proposal[] = [];
    for (const bits of options.weightBits.toSorted((a, b) => a - b)) {
      const plans = planRecipe(uniformRecipe(base, bits, activationBits), evaluator.network).layers;
      const chosen = menus.map(({ layer, choices }) => {
        const precision = plans.find((plan) => plan.layer === layer)?.precision;
        if (!precision) return leastBy(choices, ({ bytes }) => -bytes);
        const distance = ({ precision: own, daq }: Choice): number =>
          !own
            ? Infinity
            : 100 * Math.abs(own.weightBits - precision.weightBits) +
              4 * Math.abs(own.activationBits - precision.activationBits) +
              (roundingKey(layer, own) === roundingKey(layer, precision) ? 0 : 2) +
              (daq ? 1 : 0);
        return leastBy(choices, distance);
      });
      const steps = this.stepCounts().find((count) => this.secondsOf(totalOf(chosen).seconds, count) <= limits.seconds);
      if (steps === undefined) continue;
      const recipe = uniformRecipe(base, bits, activationBits, this.steps.evenlySpaced(steps));
      const proposal = { recipe, variants: this.variantsOf(chosen) };
      if (limits.bytes === Infinity || (await this.bytesOf(proposal)) <= limits.bytes) fitting.push(proposal);
    }
    return fitting;
  }

  async uniform(limits: Costs): Promise<Proposal | undefined> {
    // Of those with the same steps, the last has the most bits.
    const bySteps = new Map((await this.uniformRecipes(limits)).map((each) => [each.recipe.sampling?.steps, each]));
    return this.best([...bySteps.values()]);
  }

  async mixed(limits: Costs): Promise<Proposal | undefined> {
    const proposals: Proposal[] = [];
    const room = limits.bytes - this.fixed.bytes;
    const paper = this.options.search === 'paper' ? await this.paperAllocator(room, limits.seconds) : undefined;
    for (const steps of paper ? [this.steps.most] : this.stepCountsWorthTrying(room, limits.seconds)) {
      const allocator = paper ?? ((bytes: number) => this.allocateAt(steps, bytes, limits.seconds));
      const proposal = await this.fitOnDisk(allocator, limits.bytes);
      if (!proposal) continue;
      proposals.push(proposal);
      const phases = limits.seconds === Infinity ? await this.betterPhases(proposal) : undefined;
      // Phases take room in the manifest, so their plan is fitted afresh.
      const phased = phases && (await this.fitOnDisk(allocator, limits.bytes, phases));
      if (phased) proposals.push(phased);
    }
    return this.best(proposals);
  }

  private async best(proposals: readonly Proposal[]): Promise<Proposal | undefined> {
    if (proposals.length < 2) return proposals[0];
    const scores: number[] = [];
    for (const proposal of proposals) {
      await this.evaluator.report('Screening plans', scores.length / proposals.length);
      scores.push(await this.screen(proposal));
    }
    await this.evaluator.report('Screening plans', 1);
    return proposals[scores.indexOf(Math.max(...scores))];
  }

  private variantsOf(chosen: readonly Variant[]): Variants {
    return new Map(this.menus.map(({ layer }, index) => [layer, chosen[index]]));
  }

  private kernelsOf(chosen: readonly Choice[]): Kernels {
    return this.roundedLayers.kernelsOf(this.variantsOf(chosen));
  }

  private proposalOf(chosen: readonly Variant[], sampling: Sampling | undefined, phases?: Phases): Proposal {
    const variants = this.variantsOf(
      phases ? chosen.map(({ precision, daq }) => ({ precision, daq: daq && { ...daq, phases } })) : chosen,
    );
    return { recipe: mixedRecipe(this.base, variants, sampling), variants };
  }

  private smallest(): Choice[] {
    return this.menus.map(({ choices }) => leastBy(choices, ({ precision, bytes }) => (precision ? bytes : Infinity)));
  }

  private secondsOf(layers: number, steps: number): number {
    return this.fixed.image + (this.fixed.call + layers) * this.steps.denoiserCalls(steps);
  }

  private stepCounts(): number[] {
    const { most, fewest } = this.steps;
    return Array.from({ length: most - fewest + 1 }, (_, dropped) => most - dropped);
  }

  private allocateAt(steps: number, bytes: number, seconds: number): Allocation | undefined {
    const chosen = allocate(
      this.menus.map(({ choices }) => choices),
      { bytes, seconds: (seconds - this.fixed.image) / this.steps.denoiserCalls(steps) - this.fixed.call },
    );
    return chosen && { chosen, steps };
  }

  /** From the most steps that fit at all, to the most at which time no longer limits the bits. */
  private stepCountsWorthTrying(bytes: number, seconds: number): number[] {
    if (seconds === Infinity) return [this.steps.most];
    const fits = (chosen: readonly Choice[], steps: number): boolean =>
      this.secondsOf(totalOf(chosen).seconds, steps) <= seconds;
    const fastest = this.menus.map(({ choices }) => leastBy(choices, (choice) => choice.seconds));
    const unhurried = this.allocateAt(1, bytes, Infinity)?.chosen ?? fastest;
    const counts = this.stepCounts().filter((steps) => fits(fastest, steps));
    const enough = counts.findIndex((steps) => fits(unhurried, steps));
    const range = enough < 0 ? counts : counts.slice(0, enough + 1);
    // The fastest choices have the fewest bits, so the best count tends to be just below the most.
    const places = [0, 1, 2, Math.floor(range.length / 2), range.length - 1].filter(
      (at) => at >= 0 && at < range.length,
    );
    return [...new Set(places)].map((at) => range[at]);
  }

  /** Headers and the recipe itself take room too, so the size is measured on disk and the allocation corrected. */
  private async fitOnDisk(
    allocator: (bytes: number) => Allocation | undefined,
    maxBytes: number,
    phases?: Phases,
  ): Promise<Proposal | undefined> {
    const least = totalOf(this.smallest()).bytes;
    let room = maxBytes - this.fixed.bytes;
    for (let attempt = 0; attempt < SIZE_CORRECTIONS; attempt++) {
      const { chosen, steps } = allocator(Math.max(least, room)) ?? {};
      if (!chosen || !steps) return undefined;
      const proposal = this.proposalOf(chosen, await this.steps.choose(steps, () => this.kernelsOf(chosen)), phases);
      const excess = maxBytes === Infinity ? 0 : (await this.bytesOf(proposal)) - maxBytes;
      if (excess <= 0) return proposal;
      room = Math.min(room, totalOf(chosen).bytes) - excess * 2 ** attempt;
    }
    return undefined;
  }

  /** Moves a bit of DAQ's activations from one third of the timeline to another, which keeps their mean. */
  private async betterPhases(proposal: Proposal): Promise<Phases | undefined> {
    const chosen = [...proposal.variants.values()];
    const [bits, ...others] = new Set(chosen.flatMap(({ daq, precision }) => (daq && precision?.activationBits) || []));
    if (this.options.daqOptions.phases.length > 0 || others.length > 0 || !(bits > 2 && bits < 8)) return undefined;
    const third = this.evaluator.reference.config.num_train_timesteps / 3;
    const shifts = [-1, 0, 1].flatMap((a) => [-1, 0, 1].flatMap((b) => (a === b ? [] : [[a, b, -a - b]])));
    const lists = shifts.map((shift) =>
      shift.map((by, phase) => ({ from: Math.round(phase * third), bits: bits + by })),
    );
    const phased = lists.map((phases) => this.proposalOf(chosen, proposal.recipe.sampling, phases));
    const best = await this.best([proposal, ...phased]);
    return lists.find((_, index) => phased[index] === best);
  }

  private async scoreLayers(): Promise<void> {
    const layers = this.menus.map(({ layer }) => layer);
    const described: { pca: number; energy: number }[] = [];
    for (const rows of sampleRows(this.evaluator.network, layers, await this.steps.teacherCalls())) {
      described.push(describeRows(rows));
      await this.evaluator.report('Scoring the layers', described.length / layers.length);
    }
    this.scores = blendScores(described);
  }

  private async paperAllocator(room: number, maxSeconds: number): Promise<(bytes: number) => Allocation | undefined> {
    const { scores, steps, evaluator } = this;
    const menus = this.menus.map(({ choices }) => choices);
    const trade = { steps: steps.most, seconds: (layers: number, count: number) => this.secondsOf(layers, count) };
    const bySize = { ...trade, maxBytes: room, maxSeconds: Infinity, droppable: [] };
    const start = tradeDown(menus, scores, startByTiers(menus, scores), bySize)?.chosen ?? this.smallest();
    const calls = await steps.teacherCalls();
    const evolved = await evolve(menus, scores, start, room, async (plan, thorough, fraction) => {
      await evaluator.report('Evolving the bits', fraction);
      const some = spreadOver(calls, thorough ? THOROUGH_DRIFT_STEPS : QUICK_DRIFT_STEPS);
      return meanOf(driftOf(evaluator.network, this.kernelsOf(plan), some));
    });
    const drifts = await steps.drifts(this.kernelsOf(evolved));
    const droppable = droppingOrder(drifts, this.options)
      .slice(drifts.length - steps.most, drifts.length - steps.fewest)
      .map((place) => drifts[place] / (meanOf(drifts) || 1));
    return (maxBytes) => tradeDown(menus, scores, evolved, { ...trade, maxBytes, maxSeconds, droppable });
  }
}
