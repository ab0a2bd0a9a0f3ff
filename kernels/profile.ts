import type { Kernels, Options } from './binding.js';
import { native } from './runtime.js';

export interface ProfileRow {
  /** The kernel and the shape it worked on. */
  operator: string;
  calls: number;
  seconds: number;
  /** Multiply-adds in all those calls; 0 for operators that only move memory. */
  macs: number;
}

type Described = [operator: string, macs: number];
type Describers = { [Name in keyof Kernels]?: (options: Parameters<Kernels[Name]>[0]) => Described };
type AnyKernel = (options: never, ...arrays: never[]) => unknown;

function describeProduct(type: string, job: Options<'weightGradient'>): Described {
  const outH = Math.floor((job.height - (job.kernelH - 1) * job.dilationH - 1) / job.strideH) + 1;
  const outW = Math.floor((job.width - (job.kernelW - 1) * job.dilationW - 1) / job.strideW) + 1;
  const [rows, taps] = [job.batch * outH * outW, job.kernelH * job.kernelW];
  const kind = taps === 1 ? 'linear' : `conv ${job.kernelH}x${job.kernelW}`;
  return [`${type} ${kind} ${rows}x${job.channels}x${job.columns}`, rows * taps * job.channels * job.columns];
}

function describeAttention(
  name: string,
  products: number,
  job: Omit<Options<'attentionGradient'>, 'outStride'>,
): Described {
  const { batch, heads, queries, keys, headSize } = job;
  return [
    `${name} ${batch * heads}x${queries}x${keys}x${headSize}`,
    products * batch * heads * queries * keys * headSize,
  ];
}

const DESCRIBERS: Describers = {
  floatProduct: (job) => describeProduct('fp32', job),
  integerProduct: (job) =>
    describeProduct(
      job.nibbles ? 'int4' : 'int8',
      job.phase === 0 ? job : { ...job, height: job.height - 1, width: job.width - 1 },
    ),
  attention: (job) => describeAttention(job.rounded ? 'attention int8' : 'attention', 2, job),
  winograd({ batch, height, width, upsample, channels, columns }) {
    // As many as the plain sum would take.
    const rows = batch * height * width * upsample ** 2;
    return [`fp32 winograd 3x3 ${rows}x${channels}x${columns}`, 9 * rows * channels * columns];
  },
  stage: (job) => [
    `${job.norm ? 'norm' : 'stage'}${job.staging ? '+quantize' : ''} ${job.batch * job.height * job.width}x${job.channels}`,
    0,
  ],
  map: () => ['element-wise', 0],
  reduce: () => ['reduction', 0],
  packFloats: () => ['pack weights', 0],
  packCodes: () => ['pack weights', 0],
  snap: (job) => [`snap ${job.batch * job.pixels}x${job.channels}`, 0],
  quantile: (job) => [`quantile ${job.batch * job.pixels}x${job.channels}`, 0],
  weightGradient: (job) => describeProduct('weight-gradient', job),
  attentionGradient: (job) => describeAttention('attention-gradient', 5, job),
  stageGradient: (job) => [`stage-gradient ${job.batch * job.pixels}x${job.channels}`, 0],
  roundValues: () => ['rounding', 0],
  roundFp4: () => ['fp4 rounding', 0],
  normedSums: () => ['gate', 0],
  log2Planes: () => ['log2 rounding', 0],
  gather: () => ['gather', 0],
  adam: () => ['adam', 0],
};

/** Times every kernel call until the returned function is called, which gives the totals, slowest first. */
export function startProfile(): () => ProfileRow[] {
  const kernels = native() as unknown as Record<string, AnyKernel>;
  const originals = { ...kernels };
  const rows = new Map<string, ProfileRow>();
  for (const [name, describe] of Object.entries(DESCRIBERS)) {
    kernels[name] = (options, ...arrays) => {
      const began = performance.now();
      const result = originals[name](options, ...arrays);
      const seconds = (performance.now() - began) / 1000;
      const [operator, macs] = describe(options);
      const row = rows.get(operator) ?? { operator, calls: 0, seconds: 0, macs: 0 };
      rows.set(operator, { operator, calls: row.calls + 1, seconds: row.seconds + seconds, macs: row.macs + macs });
      return result;
    };
  }
  return () => {
    Object.assign(kernels, originals);
    return [...rows.values()].sort((a, b) => b.seconds - a.seconds);
  };
}
