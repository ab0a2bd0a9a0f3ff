import { UserError } from '../../errors.js';
import type { Layer, LayerDefinition } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import type { RecordedCall } from '../calibration/replay.js';
import type { Guided, QuantizationContext } from '../context.js';
import type { RoundingPass } from '../method.js';
import type { Quantization } from '../quantization.js';
import { calibrationSteps } from '../recipes/schema.js';

/** How far the seeds of each use lie from those of calibration. */
const SEED_OFFSETS = { validation: 2 ** 17, training: 2 ** 18 };
/** So many that the classes and prompts simply take turns. */
const ENDLESS = 2 ** 40;

export type SeedUse = keyof typeof SEED_OFFSETS;

/** What a method that trains is given. */
export interface TrainingContext extends Guided {
  readonly method: string;
  /** Tells this pass's checkpoints from the others'. */
  readonly id: string;
  readonly context: QuantizationContext;
  /** In float: the teacher. */
  readonly network: Network;
  /** What the earlier passes made, and the quantized layers that this one may change. */
  readonly quantization: Quantization;
  readonly chosen: readonly Layer[];
  roundingOf(definition: LayerDefinition): RoundingPass | undefined;
  /** Samples in one iteration. */
  readonly batch: number;
  /** The teacher's calls for `count` trajectories from the `first` on. The two uses share no seed. */
  trajectories(use: SeedUse, first: number, count: number): AsyncIterable<RecordedCall>;
  /** Stops with an error that names the recipe and the method. */
  refuse(problem: string): never;
}

export async function beginTraining(
  context: QuantizationContext,
  pass: Pick<TrainingContext, 'chosen' | 'roundingOf'> & { readonly name: string },
  index: number,
  quantization: Quantization,
): Promise<TrainingContext> {
  const { network, recipe, settings } = context;
  const refuse = (problem: string): never => {
    throw new UserError(`recipe ${recipe.name}: ${pass.name} ${problem}`);
  };
  if (!settings.sampling) return refuse("trains on a sampler's steps, and this model has none");
  const { macs } = await context.costs();
  return {
    ...settings.sampling,
    method: pass.name,
    id: `training-${index}`,
    context,
    network,
    quantization,
    chosen: pass.chosen,
    roundingOf: pass.roundingOf,
    refuse,
    batch: recipe.training?.batch ?? (macs < 1e9 ? 16 : macs < 2e10 ? 4 : 1),
    trajectories(use, first, count) {
      const seeds = Array.from({ length: count }, (_, at) => recipe.calibration.seed + SEED_OFFSETS[use] + first + at);
      return settings.trajectories({ first, total: ENDLESS, seeds, steps: calibrationSteps(recipe) });
    },
  };
}
