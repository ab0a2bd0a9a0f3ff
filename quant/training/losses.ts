import { binary, mapValues, unary } from '../../tensor/elementwise.js';
import { reshape } from '../../tensor/layout.js';
import { reduce, total } from '../../tensor/reduction.js';
import { Tensor } from '../../tensor/tensor.js';

const ONE = Tensor.of([1], []);

export function mean(x: Tensor): Tensor {
  return binary('div', total(x), x.size);
}

function logarithm(x: Tensor): Tensor {
  return mapValues([x], (value) => Math.log(value + 1e-20));
}

export function geometricMean(x: Tensor): Tensor {
  return unary('exp', mean(logarithm(x)));
}

export function meanSquaredError(output: Tensor, target: Tensor): Tensor {
  const miss = binary('sub', output, target);
  return mean(binary('mul', miss, miss));
}

/** [batch, 1]: each sample's mean squared error. */
export function sampleErrors(output: Tensor, target: Tensor): Tensor {
  const miss = reshape(binary('sub', output, target), [output.length(0), -1]);
  return binary('div', reduce('sum', binary('mul', miss, miss), [1]), miss.length(1));
}

/**
 * The geometric mean of the samples' errors. A step's error is far smaller near pure noise, where the sampler magnifies
 * it most, so each counts relative to its own size.
 */
export function relativeError(output: Tensor, target: Tensor): Tensor {
  const logs = mean(logarithm(sampleErrors(output, target)));
  // Its gradient is the logarithm's, so that a batch of large errors does not outweigh the others.
  return binary('add', logs, Math.exp(logs.data[0]) - logs.data[0]);
}

/** 1 − cos, for each sample, and then their mean. */
export function cosineDistance(output: Tensor, target: Tensor): Tensor {
  const dot = (a: Tensor, b: Tensor): Tensor => reduce('sum', reshape(binary('mul', a, b), [a.length(0), -1]), [1]);
  const lengths = unary('sqrt', binary('add', binary('mul', dot(output, output), dot(target, target)), 1e-20));
  return binary('sub', ONE, mean(binary('div', dot(output, target), lengths)));
}
