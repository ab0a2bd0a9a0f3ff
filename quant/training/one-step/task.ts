// What a one-step upscaler is trained on. It has no trajectories: each crop of a picture is one call of its denoiser.
import type { DenoiserInput } from '../../../models/network.js';
import type { Step } from '../../../samplers/one-step.js';
import type { Tensor } from '../../../tensor/tensor.js';
import type { Guided } from '../../context.js';
import type { TrainingContext } from '../context.js';
import { type Example, type Examples, gather, shuffled } from '../examples.js';

/** One crop in this many validates, and is not trained on. */
const HELD_OUT = 16;

export interface OneStepTask extends Guided {
  readonly step: Step;
  /** At least 2. */
  readonly crops: number;
  /** A batch of one, which outlives any scope. */
  callAt(crop: number): DenoiserInput;
  /** Latents to pictures in about [-1, 1]. A gradient can pass through it. */
  decode(latents: Tensor): Tensor;
}

/** Undefined for a denoiser that samples from noise. */
export function oneStepTaskOf({ context }: TrainingContext): OneStepTask | undefined {
  const { sampling } = context.settings;
  return sampling && 'callAt' in sampling ? (sampling as OneStepTask) : undefined;
}

/** Goes through the crops again and again, in a new order each time. Each example is made once, on first use. */
export async function cropExamples(
  { batch, context }: TrainingContext,
  { crops, callAt }: OneStepTask,
  exampleOf: (call: DenoiserInput) => Example,
): Promise<Examples> {
  const made: Example[] = [];
  const batchOf = async (chosen: readonly number[]): Promise<Example> => {
    for (const crop of chosen) made[crop] ??= exampleOf(callAt(crop));
    await context.pause();
    return gather(chosen.map((crop) => [made[crop], 0]));
  };
  const all = Array.from({ length: crops }, (_, crop) => crop);
  const [held, trained] = [all.filter((crop) => crop % HELD_OUT === 0), all.filter((crop) => crop % HELD_OUT > 0)];
  const validation: Example[] = [];
  for (let at = 0; at < held.length; at += batch) validation.push(await batchOf(held.slice(at, at + batch)));
  let order = { round: -1, crops: trained };
  const cropAt = (position: number): number => {
    const round = Math.floor(position / trained.length);
    if (order.round !== round) order = { round, crops: shuffled(trained, round) };
    return order.crops[position % trained.length];
  };
  return {
    validation,
    batchAt: (iteration) => batchOf(Array.from({ length: batch }, (_, at) => cropAt(iteration * batch + at))),
  };
}
