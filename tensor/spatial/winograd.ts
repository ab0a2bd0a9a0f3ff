import { LANES } from '../../kernels/binding.js';
import { native } from '../../kernels/runtime.js';
import { rowPerSample, rowsOf } from '../layout.js';
import { allocate } from '../memory.js';
import { type Epilogue, type PackedFloats, productArguments } from '../product.js';
import { applyPrologue, type Prologue, prologueOptions, roundUp } from '../prologue.js';
import { Tensor } from '../tensor.js';
import { isSame3x3, POINTWISE, type Window } from './window.js';

const POINTS = 36;
const BLOCK_COLUMNS = 4 * LANES;
/** With fewer, the transforms cost more than the products that they save. */
const FEWEST_CHANNELS = 32;

export function suitsWinograd(window: Window, channels: number): boolean {
  return isSame3x3(window) && channels % LANES === 0 && channels >= FEWEST_CHANNELS;
}

/**
 * A 3×3 convolution that keeps the size, with a quarter of the multiplications, and a sixth after doubling. Its rounding
 * error is some ten times the plain sum's. The transformed weights are four times as large, so they are made for each call.
 */
export function winogradProduct(x: Tensor, prologue: Prologue, weights: PackedFloats, epilogue: Epilogue): Tensor {
  const { norm, scale, shift, transform, upsample = 1 } = prologue;
  if (scale || shift || transform || upsample > 2)
    return winogradProduct(applyPrologue(x, prologue), {}, weights, epilogue);
  const [[batch, height, width, channels], { columns }] = [x.shape, weights];
  if (x.rank !== 4 || 9 * channels !== weights.depth)
    throw new RangeError(`expected an image of ${weights.depth / 9} channels, got [${x.shape}]`);
  const [input, out] = [rowsOf(x), Tensor.empty([batch, height * upsample, width * upsample, columns])];
  const [product, arrays] = productArguments({ shape: x.shape, channels, pixelStride: 0 }, POINTWISE, epilogue, out);
  const { activation: inputActivation, ...staging } = prologueOptions(prologue);
  native().winograd(
    { ...product, ...staging, height, width, inputActivation, upsample, inputStride: input.stride },
    ...arrays,
    input.data,
    rowPerSample(norm?.gain, 1, channels)?.data,
    rowPerSample(norm?.bias, 1, channels)?.data,
    weights.data,
    allocate(Float32Array, roundUp(columns, BLOCK_COLUMNS) * POINTS * channels),
  );
  return out;
}
