import { requireAddon } from './addon-loader.js';

// The addon takes an index into each of these lists; native/jobs.h has them in the same order.
export const ACTIVATIONS = ['none', 'relu', 'silu', 'gelu', 'geluTanh', 'quickGelu'] as const;
export const NORMS = ['none', 'layer', 'group'] as const;
export const STAGINGS = ['floats', 'codesPerRow', 'codesPerSample', 'codesOnGrid'] as const;
export const MAP_OPS = [
  'activate',
  'slope',
  'gate',
  'sigmoid',
  'tanh',
  'erf',
  'exp',
  'sqrt',
  'round',
  'add',
  'sub',
  'mul',
  'div',
  'less',
  'min',
  'max',
] as const;
export const REDUCTIONS = ['sum', 'max', 'softmax'] as const;
export const FP4_RULES = ['squared', 'absolute', 'largest', 'six', 'four', 'mx'] as const;

// As in native/doubles.h.
export const SAVINGS = ['symmetric', 'triangular'] as const;

export const LANES = 16;
export const QUAD = 4;
export const MAX_RANK = 6;
/** The longest sum of byte products that cannot overflow 32 bits. */
export const MAX_INTEGER_DEPTH = Math.floor(2 ** 31 / (255 * 128));

const WINDOW = [
  'batch',
  'height',
  'width',
  'channels',
  'pixelStride',
  'kernelH',
  'kernelW',
  'strideH',
  'strideW',
  'dilationH',
  'dilationW',
] as const;
const CODES = ['scalesPerRow', 'largestInput', 'nibbles', 'largestWeight', 'groupSize', 'phase'] as const;
const EPILOGUE = [
  'columns',
  'activation',
  'outStride',
  'shiftStride',
  'gateStride',
  'residualStride',
  'partialStride',
] as const;
const PROLOGUE = ['norm', 'groups', 'epsilon', 'activation'] as const;
const ATTENTION = [
  'batch',
  'heads',
  'queries',
  'keys',
  'headSize',
  'scale',
  'causal',
  'qStride',
  'kStride',
  'vStride',
] as const;
const GRID = ['rows', 'taps', 'channels', 'groupSize', 'bits'] as const;

/** Each function's options, in the order that the addon reads them from an array. Looking them up by name is slow. */
const OPTIONS = {
  floatProduct: [...WINDOW, ...EPILOGUE],
  integerProduct: [...WINDOW, ...CODES, ...EPILOGUE],
  winograd: [
    'batch',
    'height',
    'width',
    'channels',
    'norm',
    'groups',
    'epsilon',
    'inputActivation',
    'upsample',
    'inputStride',
    ...EPILOGUE,
  ],
  packFloats: ['columns', 'depth', 'columnStride', 'depthStride'],
  doubleProduct: ['rows', 'columns', 'depth', 'saving'],
  reflect: ['size', 'stride'],
  stage: [
    'batch',
    'height',
    'width',
    'channels',
    ...PROLOGUE,
    'rotation',
    'upsample',
    'padTop',
    'padLeft',
    'outH',
    'outW',
    'staging',
    'largestCode',
    'inputStride',
    'scaleStride',
    'shiftStride',
  ],
  snap: ['batch', 'pixels', 'channels', 'points', 'centred', 'decode'],
  quantile: ['batch', 'pixels', 'channels', 'groupSize', 'share'],
  normedSums: ['batch', 'tokens', 'channels', 'epsilon'],
  log2Planes: ['count', 'planes', 'largestExponent', 'scale', 'shift'],
  roundFp4: ['batch', 'pixels', 'channels', 'rule', 'reach'],
  gather: ['rows', 'channels', 'width', 'terms'],
  attention: [...ATTENTION, 'rounded', 'biasSampleStride', 'biasHeadStride', 'biasQueryStride'],
  map: ['op', 'activation'],
  reduce: ['op', 'outer', 'length', 'inner'],
  fitGrid: [...GRID, 'search'],
  roundToGrid: [...GRID, 'turns'],
  writeCodes: ['count', 'bits'],
  packCodes: GRID,
  weightGradient: [...WINDOW, 'columns'],
  stageGradient: ['batch', 'pixels', 'channels', ...PROLOGUE, 'chunks', 'inputStride'],
  attentionGradient: [...ATTENTION, 'outStride'],
  roundValues: ['rows', 'width', 'groupSize', 'largestCode'],
  adam: ['count', 'rate', 'beta1', 'beta2', 'correction1', 'correction2', 'epsilon', 'decay'],
  configure: ['isa', 'threads'],
  alignMemory: ['alignment', 'hugeBytes'],
  discardMemory: ['length'],
  trimHeap: [],
  instructionSets: [],
} as const;
const MOST_OPTIONS = 32;

export type Options<Name extends keyof typeof OPTIONS> = Readonly<Record<(typeof OPTIONS)[Name][number], number>>;

type Floats = Float32Array;
type MaybeFloats = Float32Array | undefined;
type RawFunction = (options: Float64Array, ...arrays: unknown[]) => unknown;

export type EpilogueArrays = [
  out: Floats,
  bias: MaybeFloats,
  shift: MaybeFloats,
  gate: MaybeFloats,
  residual: MaybeFloats,
  partial: MaybeFloats,
];

export interface Kernels {
  floatProduct(options: Options<'floatProduct'>, ...arrays: [...EpilogueArrays, input: Floats, weights: Floats]): void;
  integerProduct(
    options: Options<'integerProduct'>,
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
  winograd(
    options: Options<'winograd'>,
    ...arrays: [
      ...EpilogueArrays,
      input: Floats,
      gain: MaybeFloats,
      normBias: MaybeFloats,
      weights: Floats,
      transformed: Floats,
    ]
  ): void;
  packFloats(options: Options<'packFloats'>, input: Floats, out: Floats): void;
  doubleProduct(options: Options<'doubleProduct'>, a: Float64Array, b: Float64Array, out: Float64Array): void;
  reflect(options: Options<'reflect'>, v: Float64Array, matrix: Float64Array): void;
  stage(
    options: Options<'stage'>,
    input: Floats,
    gain: MaybeFloats,
    bias: MaybeFloats,
    scale: MaybeFloats,
    shift: MaybeFloats,
    factors: MaybeFloats,
    out: Floats | Uint8Array,
    outScales?: Floats,
    outZeros?: Int32Array,
  ): void;
  snap(options: Options<'snap'>, input: Floats, codebook: Floats, out: Floats, centres: Floats, spreads: Floats): void;
  quantile(options: Options<'quantile'>, input: Floats, out: Floats): void;
  normedSums(options: Options<'normedSums'>, input: Floats, out: Floats): void;
  /** Gives the number of planes that it filled, before the plane of ones. */
  log2Planes(options: Options<'log2Planes'>, input: Floats, out: Floats): number;
  roundFp4(
    options: Options<'roundFp4'>,
    input: Floats,
    out: Floats,
    tensorScales: Floats,
    blockScales: MaybeFloats,
  ): void;
  gather(
    options: Options<'gather'>,
    ...arrays: [input: Floats, sources: Int32Array, factors: Floats, targets: Int32Array, out: Floats]
  ): void;
  attention(
    options: Options<'attention'>,
    q: Floats,
    k: Floats,
    v: Floats,
    out: Floats,
    bias?: Floats,
    mask?: Floats,
  ): void;
  /** `layout` holds the shape, then the strides of `out`, `a` and `b`, each padded in front to MAX_RANK. */
  map(options: Options<'map'>, layout: Int32Array, out: Floats, a: Floats, b: Floats): void;
  reduce(options: Options<'reduce'>, input: Floats, out: Floats): void;
  fitGrid(
    options: Options<'fitGrid'>,
    weights: Floats,
    scales: Floats,
    multipliers: Int8Array,
    importance?: Floats,
  ): void;
  roundToGrid(
    options: Options<'roundToGrid'>,
    weights: Floats,
    scales: Floats,
    multipliers: Int8Array,
    codes: Int8Array,
    order?: Int32Array,
    feedback?: Floats,
  ): void;
  writeCodes(options: Options<'writeCodes'>, codes: Int8Array, stream: Uint8Array): void;
  packCodes(
    options: Options<'packCodes'>,
    stream: Uint8Array,
    multipliers: Int8Array,
    data: Uint8Array,
    panelMultipliers: Int8Array,
    sums: Int32Array,
  ): void;
  weightGradient(options: Options<'weightGradient'>, input: Floats, gradient: Floats, out: Floats): void;
  stageGradient(
    options: Options<'stageGradient'>,
    input: Floats,
    factors: Floats,
    offsets: Floats,
    gradient: Floats,
    out: Floats,
    sums: Floats,
  ): void;
  attentionGradient(
    options: Options<'attentionGradient'>,
    ...arrays: [q: Floats, k: Floats, v: Floats, gradient: Floats, forQ: Floats, forK: Floats, forV: Floats]
  ): void;
  roundValues(
    options: Options<'roundValues'>,
    input: Floats,
    out: Floats,
    steps: MaybeFloats,
    zeros: MaybeFloats,
    gradient?: Floats,
    stepGradients?: Floats,
    zeroGradients?: Floats,
  ): void;
  adam(options: Options<'adam'>, gradient: Floats, values: Floats, means: Floats, squares: Floats): void;
}

export interface Addon extends Kernels {
  configure(options: Options<'configure'>): void;
  instructionSets(): string[];
  trimHeap(): void;
  alignMemory(options: Options<'alignMemory'>, bytes: Uint8Array): number;
  discardMemory(options: Options<'discardMemory'>, bytes: Uint8Array): void;
}

/** A benchmark may name another build's file. */
export function loadAddon(file?: string): Addon {
  const raw = requireAddon(file) as Record<string, RawFunction>;
  const numbers = new Float64Array(MOST_OPTIONS);
  const withNamedOptions =
    (call: RawFunction, keys: readonly string[]) =>
    (options: Record<string, number>, ...arrays: unknown[]): unknown => {
      for (let index = 0; index < keys.length; index++) numbers[index] = options[keys[index]];
      return call(numbers, ...arrays);
    };
  const functions = Object.entries(OPTIONS).map(([name, keys]) => [name, withNamedOptions(raw[name], keys)]);
  return Object.fromEntries(functions) as Addon;
}
