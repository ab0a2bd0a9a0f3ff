import type { z } from 'zod';
import type { SamplingPlan } from '../../samplers/plan.js';
import type { Quantization } from '../quantization.js';
import type { TrainingContext } from './context.js';

export interface NetworkInfo extends Pick<TrainingContext, 'network' | 'chosen' | 'roundingOf'> {
  /** The methods of the passes before this one. */
  readonly earlier: readonly string[];
  /** Absent for a network that is not a denoiser. */
  readonly plan?: SamplingPlan;
}

/** A method that trains the whole network, once its layers are quantized. */
export interface NetworkMethod<Options = unknown> {
  readonly kind: 'network';
  readonly options: z.ZodType<Options>;
  /** Its options where it is named after a recipe, as in `w4a4+efficientdm`. */
  readonly afterRecipe?: Record<string, unknown>;
  /** A pass that must come before it. */
  readonly needs?: string;
  /** Whether what it learns holds only for the sampler and the steps that it was trained with. */
  readonly bindsSampling?: boolean;
  /** Whether it can train layers that hold only their differences from a base. */
  readonly onDifferences?: boolean;
  /** Whether it changes the network so that no other method can follow. */
  readonly comesLast?: boolean;
  /** Says why it cannot work on these layers, before any work starts. */
  whyUnsupported?(subject: NetworkInfo, options: Options): string | undefined;
  learn(training: TrainingContext, options: Options): Promise<Quantization>;
}
