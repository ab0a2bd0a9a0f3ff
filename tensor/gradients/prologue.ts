import { native } from '../../kernels/runtime.js';
import { binary, binaryInto, copy } from '../elementwise.js';
import { dense, reshape, rowsOf } from '../layout.js';
import { applyPrologue, type Prologue, prologueOptions } from '../prologue.js';
import { reduce } from '../reduction.js';
import { Tensor } from '../tensor.js';
import type { OperationOf } from '../trace.js';
import type { Flow } from './flow.js';

const MOST_CHUNKS = 8;
const CHUNK_PIXELS = 128;
const [ZERO, ONE] = [Tensor.of([0], []), Tensor.of([1], [])];

/** Undoes the padding and the upsampling. */
function atInputSize({ x, prologue: { upsample = 1 }, padding }: OperationOf<'stage'>, gradient: Tensor): Tensor {
  if (gradient.size === x.size) return gradient;
  const [batch, height, width, channels] = x.shape;
  const inner = gradient.narrow(1, padding[0], height * upsample).narrow(2, padding[1], width * upsample);
  if (upsample === 1) return inner;
  const lines = reduce('sum', reshape(inner, [batch * height, upsample, -1]), [1]);
  return reshape(reduce('sum', reshape(lines, [-1, upsample, channels]), [1]), x.shape);
}

/** Goes back through activation(norm(x) * factors + offsets), for factors and offsets of each sample and channel. */
function affineGradients(
  x: Tensor,
  prologue: Prologue,
  [factors, offsets]: [Tensor, Tensor],
  gradient: Tensor,
): { input: Tensor; factors: Tensor; offsets: Tensor } {
  const [batch, channels] = [x.length(0), x.length(-1)];
  const [pixels, input] = [x.size / (batch * channels), rowsOf(x)];
  const chunks = Math.min(MOST_CHUNKS, Math.ceil(pixels / CHUNK_PIXELS));
  const [out, sums] = [Tensor.empty(x.shape), Tensor.empty([batch, (chunks + 1) * 2 * channels])];
  const rows = (values: Tensor): Float32Array => copy(values.expand([batch, channels])).data;
  const options = { batch, pixels, channels, ...prologueOptions(prologue), chunks, inputStride: input.stride };
  native().stageGradient(options, input.data, rows(factors), rows(offsets), dense(gradient).data, out.data, sums.data);
  return { input: out, offsets: sums.narrow(1, 0, channels), factors: sums.narrow(1, channels, channels) };
}

export function gateBackward({ x, gate, residual }: OperationOf<'gate'>, { gradient, give }: Flow): void {
  const found = affineGradients(x, {}, [gate, ZERO], gradient);
  give(x, () => found.input);
  give(gate, () => found.factors);
  give(residual, () => gradient);
}

export function prologueBackward(operation: OperationOf<'stage'>, { gradient: outer, wants, give }: Flow): void {
  const { x, prologue } = operation;
  const { norm, scale, shift, activation = 'none', transform } = prologue;
  let gradient = atInputSize(operation, outer);
  if (transform) {
    const { factors, rotation } = transform;
    // A Hadamard matrix is symmetric.
    if (rotation > 1)
      gradient = applyPrologue(gradient, { transform: { factors: ONE.expand([x.length(-1)]), rotation } });
    if (wants(factors)) {
      const found = affineGradients(
        applyPrologue(x, { norm, scale, shift, activation }),
        {},
        [factors, ZERO],
        gradient,
      );
      give(factors, () => found.factors);
      gradient = found.input;
    } else {
      gradient = binaryInto(rotation > 1 ? gradient : Tensor.empty(x.shape), 'mul', gradient, factors);
    }
  }
  if (!norm && !scale && !shift && activation === 'none') {
    give(x, () => gradient);
    return;
  }
  const { gain = ONE, bias = ZERO } = norm ?? {};
  const modulation = scale ? binary('add', scale, 1) : ONE;
  const offsets = binary('add', binary('mul', bias, modulation), shift ?? ZERO);
  const found = affineGradients(x, prologue, [binary('mul', gain, modulation), offsets], gradient);
  give(x, () => found.input);
  give(shift, () => found.offsets);
  give(scale, () => binary('add', binary('mul', found.factors, gain), binary('mul', found.offsets, bias)));
  give(norm?.gain, () => binary('mul', found.factors, modulation));
  give(norm?.bias, () => binary('mul', found.offsets, modulation));
}
