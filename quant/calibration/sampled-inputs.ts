import type { DenoiserInput } from '../../models/network.js';
import type { QuantizationContext } from '../context.js';
import { restoreInputs, storeInputs, type TrajectoryRequest } from './replay.js';

/** The calls of some of calibration's trajectories, which are sampled once and then kept. */
export async function sampledInputs(
  { store, settings }: QuantizationContext,
  request: TrajectoryRequest,
  onCall: (input: DenoiserInput) => Promise<void>,
): Promise<DenoiserInput[]> {
  const name = `trajectories-${request.first}`;
  const stored = store.read(name);
  if (stored) return restoreInputs(stored.tensors);
  const inputs: DenoiserInput[] = [];
  for await (const input of settings.trajectories(request)) {
    inputs.push(input);
    await onCall(input);
  }
  const tensors = storeInputs(inputs);
  store.write(name, { tensors, notes: {} });
  return restoreInputs(tensors);
}
