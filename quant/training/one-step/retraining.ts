// QArtSR's timestep retraining: the float model learns to give its own results at a timestep where an error in its
// output is magnified less.

import { intercepting, type Layer, withKernels } from '../../../models/layer.js';
import type { DenoiserInput, Network } from '../../../models/network.js';
import { type Step, stepAt, takeStep } from '../../../samplers/one-step.js';
import { binary } from '../../../tensor/elementwise.js';
import { lasting, toArray } from '../../../tensor/layout.js';
import { scope } from '../../../tensor/memory.js';
import { Tensor } from '../../../tensor/tensor.js';
import { rootMeanSquare, sumOf } from '../../../tensor/values.js';
import type { TrainingContext } from '../context.js';
import { type Example, teacherOutput } from '../examples.js';
import { train } from '../loop.js';
import { meanSquaredError } from '../losses.js';
import type { TrainingRecord } from '../record.js';
import { meanOver } from '../student.js';
import { FloatLayers, type FloatStart } from './float-layers.js';
import { cropExamples, type OneStepTask } from './task.js';

const ITERATIONS = 2000;

export interface Retraining {
  readonly timestep: number;
  /** Relative to the size of each layer's weights. */
  readonly rate: number;
  readonly rank?: number;
}

/** One layer's sum in a call, before any activation. */
function sumIn(network: Network, layer: Layer, call: DenoiserInput): Float32Array {
  let sum: Float32Array = new Float32Array(0);
  intercepting(
    [layer],
    (_, kernel, x, fusion) => {
      sum = toArray(kernel.forward(x, { before: fusion.before }));
      return kernel.forward(x, fusion);
    },
    () => scope(() => void network.forward(call)),
  );
  return sum;
}

/** The size of the output that would give the examples' targets exactly. */
function neededOutput({ ofSample, ofOutput }: Step, examples: readonly Example[]): number {
  const squares = ({ input, target }: Example): number =>
    scope(() => meanSquaredError(binary('mul', input.sample, ofSample), target).data[0]);
  return Math.sqrt(sumOf(examples, squares) / examples.length) / Math.abs(ofOutput);
}

/**
 * The network starts with the features that it had: a bias in its time embedding hides the change of timestep. Its last
 * layer has something else to say, of another size, and starts at zero.
 */
export async function retrainAt(
  training: TrainingContext,
  task: OneStepTask,
  { timestep, rate, rank }: Retraining,
): Promise<{ layers: FloatLayers; record: TrainingRecord }> {
  const [{ network }, step] = [training, stepAt(task.plan.config, timestep)];
  const moved = (call: DenoiserInput): DenoiserInput => ({ ...call, timesteps: Tensor.of([timestep]) });
  const examples = await cropExamples(training, task, (call) => ({
    input: moved(call),
    target: scope(() => lasting(takeStep(task.step, call.sample, teacherOutput(training, call)))),
  }));
  const call = task.callAt(0);
  const clock = network.layers.find(({ definition }) => definition.role === 'time-embedding');
  const layers = new FloatLayers(network.layers, (layer): FloatStart => {
    const [weight, bias] = [layer.definition.readWeight(), layer.definition.bias?.data];
    const start = { weight, bias, rank, rate: rate * rootMeanSquare(weight) };
    if (layer === clock) {
      const [before, after] = [sumIn(network, layer, call), sumIn(network, layer, moved(call))];
      return { ...start, bias: bias?.map((value, at) => value + before[at] - after[at]) };
    }
    if (layer.definition.role !== 'last') return start;
    const growth = neededOutput(step, examples.validation) / rootMeanSquare(teacherOutput(training, call).data);
    return { weight: weight.map(() => 0), bias: bias?.map(() => 0), rate: start.rate * growth };
  });
  const loss = ({ input, target }: Example): Tensor => {
    const output = withKernels(layers.kernels, () => network.forward(input));
    return meanSquaredError(takeStep(step, input.sample, output), target);
  };
  const record = await train(training, {
    parameters: layers.parameters,
    iterations: ITERATIONS,
    validations: 6,
    batchAt: examples.batchAt,
    loss,
    validate: () => meanOver(training, examples.validation, loss),
  });
  return { layers, record };
}
