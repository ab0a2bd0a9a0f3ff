// Float products of plain tensors, which a tape can follow. A layer that runs many times packs its weights once instead.
import { activate, binary, binaryInto, copyInto } from '../elementwise.js';
import { reshape } from '../layout.js';
import { scope } from '../memory.js';
import { type Epilogue, floatProduct, packFloats } from '../product.js';
import { applyPrologue } from '../prologue.js';
import { Tensor } from '../tensor.js';
import { listener, record } from '../trace.js';
import { POINTWISE, type Window } from './window.js';

declare module '../trace.js' {
  interface Operations {
    convolve: { x: Tensor; weight: Tensor; window: Window; after: Epilogue };
    gate: { x: Tensor; gate: Tensor; residual?: Tensor };
    matmul: { a: Tensor; b: Tensor };
  }
}

/** [batch, channels], or one row for all, in a shape that broadcasts over a channels-last tensor. */
export function overPixels(rows: Tensor, { rank }: Tensor): Tensor {
  return reshape(rows, [-1, ...Array(rank - 2).fill(1), rows.length(-1)]);
}

/** An epilogue as steps of its own. */
export function applyEpilogue(
  product: Tensor,
  { partial, bias, shift, activation = 'none', gate, residual }: Epilogue,
): Tensor {
  const addends = [partial, bias, shift && overPixels(shift, product)];
  const sum = addends.reduce((total: Tensor, addend) => (addend ? binary('add', total, addend) : total), product);
  const activated = activation === 'none' ? sum : activate(activation, sum);
  const scaled = gate ? binary('mul', activated, overPixels(gate, sum)) : activated;
  return residual ? binary('add', scaled, residual) : scaled;
}

/** x * gate + residual. As one operator, it leaves a tape one result to keep and one pass to go back through. */
export function gated(x: Tensor, gate: Tensor, residual?: Tensor): Tensor {
  if (listener) return record({ op: 'gate', x, gate, residual }, () => gated(x, gate, residual));
  const out = binary('mul', x, overPixels(gate, x));
  return residual ? binaryInto(out, 'add', out, residual) : out;
}

/** Convolves a channels-last input, without its padding, with a weight of [outputs, taps * inputs]. */
export function convolve(x: Tensor, weight: Tensor, window: Window = POINTWISE, after: Epilogue = {}): Tensor {
  if (!listener)
    return scope(() => floatProduct(applyPrologue(x, {}, window.padding), packFloats(weight), window, after));
  const { activation = 'none', gate, residual, ...addends } = after;
  if (activation === 'none' && !gate) {
    return record({ op: 'convolve', x, weight, window, after }, () => convolve(x, weight, window, after));
  }
  // The gradients of these steps need the values between them.
  const sum = convolve(x, weight, window, addends);
  return gate
    ? gated(applyEpilogue(sum, { activation }), gate, residual)
    : applyEpilogue(sum, { activation, residual });
}

/** [m, k] times [k, n], or two equal stacks of such. Either may be a transposed view. */
export function matmul(a: Tensor, b: Tensor): Tensor {
  if (listener) return record({ op: 'matmul', a, b }, () => matmul(a, b));
  if (a.rank === 2) return convolve(a, b.permute([1, 0]));
  const matrix = ({ data, shape, strides }: Tensor, index: number): Tensor =>
    new Tensor(data.subarray(index * strides[0]), shape.slice(1), strides.slice(1));
  const out = Tensor.empty(a.shape.with(-1, b.length(-1)));
  for (let index = 0; index < out.shape[0]; index++) {
    scope(() => copyInto(matrix(out, index), matmul(matrix(a, index), matrix(b, index))));
  }
  return out;
}
