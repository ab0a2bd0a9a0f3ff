import { evaluate } from '../../models/evaluate.js';
import { Tensor } from '../../tensor/tensor.js';
import { randomTensor } from '../numbers.js';

/** What a fixture's `output.json` records. */
export function outputOf(network) {
  const { channels, height, width } = network.input;
  const sample = randomTensor([1, channels, height, width], 7);
  const input = {
    sample,
    timesteps: Tensor.of([400]),
    conditioning: network.classes ? { labels: Tensor.of([1]) } : {},
  };
  return evaluate(network.layers, () => network.forward(input));
}
