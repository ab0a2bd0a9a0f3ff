import { createRequire } from 'node:module';
import { UserError } from '../errors.js';
import { packagePath } from '../paths.js';

// The addon takes an index into each of these lists; native/jobs.h has them in the same order and describes each job.
export const ACTIVATIONS = ['none', 'relu', 'silu', 'gelu', 'geluTanh', 'quickGelu'] as const;
export const NORMS = ['none', 'layer', 'group'] as const;
export const STAGINGS = ['floats', 'codesPerRow', 'codesPerSample'] as const;
export const MAP_OPS = [
  'activate',
  'sigmoid',
  'tanh',
  'erf',
  'exp',
  'sqrt',
  'add',
  'sub',
  'mul',
  'div',
  'min',
  'max',
] as const;
export const REDUCTIONS = ['sum', 'max', 'softmax'] as const;

export const LANES = 16;
export const QUAD = 4;
export const MAX_RANK = 6;
/** The longest sum of byte products that cannot overflow 32 bits. */
export const MAX_INTEGER_DEPTH = Math.floor(2 ** 31 / (255 * 128));

type Numbers<Key extends string> = Readonly<Record<Key, number>>;
type Floats = Float32Array;
type MaybeFloats = Float32Array | undefined;

export type ProductOptions = Numbers<
  | 'batch'
  | 'height'
  | 'width'
  | 'channels'
  | 'pixelStride'
  | 'kernelH'
  | 'kernelW'
  | 'strideH'
  | 'strideW'
  | 'dilationH'
  | 'dilationW'
  | 'columns'
  | 'activation'
  | 'outStride'
  | 'shiftStride'
  | 'gateStride'
  | 'residualStride'
>;
export type CodeOptions = Numbers<'scalesPerRow' | 'largestInput' | 'nibbles' | 'largestWeight' | 'groupSize'>;
export type EpilogueArrays = [
  out: Floats,
  bias: MaybeFloats,
  shift: MaybeFloats,
  gate: MaybeFloats,
  residual: MaybeFloats,
];
export type StageOptions = Numbers<
  | 'batch'
  | 'height'
  | 'width'
  | 'channels'
  | 'norm'
  | 'groups'
  | 'epsilon'
  | 'activation'
  | 'upsample'
  | 'padTop'
  | 'padLeft'
  | 'outH'
  | 'outW'
  | 'staging'
  | 'largestCode'
  | 'inputStride'
  | 'scaleStride'
  | 'shiftStride'
>;
export type AttentionOptions = Numbers<
  'batch' | 'heads' | 'queries' | 'keys' | 'headSize' | 'scale' | 'causal' | 'qStride' | 'kStride' | 'vStride'
>;
export type GridOptions = Numbers<'rows' | 'taps' | 'channels' | 'groupSize' | 'bits'>;

export interface Kernels {
  floatProduct(options: ProductOptions, ...arrays: [...EpilogueArrays, input: Floats, weights: Floats]): void;
  integerProduct(
    options: ProductOptions & CodeOptions,
    ...arrays: [
      ...EpilogueArrays,
      input: Uint8Array,
      inputScales: Floats,
      inputZeros: Int32Array,
      weights: Uint8Array,
      multipliers: Int8Array,
      sums: Int32Array,
      scales: Floats,
    ]
  ): void;
  packFloats(options: Numbers<'columns' | 'depth' | 'columnStride' | 'depthStride'>, input: Floats, out: Floats): void;
  stage(
    options: StageOptions,
    input: Floats,
    gain: MaybeFloats,
    bias: MaybeFloats,
    scale: MaybeFloats,
    shift: MaybeFloats,
    out: Floats | Uint8Array,
    outScales?: Floats,
    outZeros?: Int32Array,
  ): void;
  attention(options: AttentionOptions, q: Floats, k: Floats, v: Floats, out: Floats): void;
  /** `layout` holds the shape, then the strides of `out`, `a` and `b`, each padded in front to MAX_RANK. */
  map(options: Numbers<'op' | 'activation'>, layout: Int32Array, out: Floats, a: Floats, b: Floats): void;
  reduce(options: Numbers<'op' | 'outer' | 'length' | 'inner'>, input: Floats, out: Floats): void;
  fitGrid(
    options: GridOptions & Numbers<'search'>,
    weights: Floats,
    scales: Floats,
    multipliers: Int8Array,
    importance?: Floats,
  ): void;
  roundToGrid(
    options: GridOptions & Numbers<'turns'>,
    weights: Floats,
    scales: Floats,
    multipliers: Int8Array,
    codes: Int8Array,
    order?: Int32Array,
    feedback?: Floats,
  ): void;
  writeCodes(options: Numbers<'count' | 'bits'>, codes: Int8Array, stream: Uint8Array): void;
  packCodes(
    options: GridOptions,
    stream: Uint8Array,
    multipliers: Int8Array,
    data: Uint8Array,
    panelMultipliers: Int8Array,
    sums: Int32Array,
  ): void;
}

export interface Addon extends Kernels {
  configure(options: Numbers<'isa' | 'threads'>): void;
  instructionSets(): string[];
  alignMemory(options: Numbers<'alignment' | 'hugeBytes'>, bytes: Uint8Array): number;
}

export function loadAddon(): Addon {
  try {
    return createRequire(import.meta.url)(packagePath('build', 'Release', 'diffquant.node')) as Addon;
  } catch (error) {
    const cause = error instanceof Error ? error.message.split('\n')[0] : String(error);
    throw new UserError(`The native kernels did not load (${cause}). Run "npm rebuild diffquant" to compile them.`);
  }
}
