// What `--help` adds to each command: headings over its flags, and an example.
import type { Command } from 'commander';

/** In the order in which they are shown. A flag that is not listed comes last. */
const GROUPS: Readonly<Record<string, string>> = {
  Model: 'model revision convention config denoiser text-encoder vae motion-adapter lora embedding base',
  Output: 'output csv form',
  Quantizing: 'recipe quantized calibration prompts check no-check',
  Sampling:
    'prompt negative-prompt captions class count seed steps cfg-scale width height frames fps sampler schedule spacing karras no-karras eta reuse weighted-prompts clip-skip weight-bits',
  'Starting from a picture': 'image strength mask',
  Scoring: 'reference features inception-weights resize video-features kid precision-recall keep-features',
  'Training and planning': 'iterations time-budget lazy-ratio max-size max-latency min-psnr',
  'Long runs': 'state shard queue idle lease',
  Running: 'threads batch tile backend provider profile json',
};

const EXAMPLES: Readonly<Record<string, string>> = {
  generate: '-m stabilityai/sd-turbo --recipe fast:w8a8 -p "a red fox" -o fox.png',
  quantize: '-m fashion-dit --recipe w4a8 -o dit-w4a8',
  compare: '--recipe w8a8 --recipe w4a8 -o report.html',
  fid: 'samples real',
  stats: 'real -o real.npz',
  upscale: '-m fashion-sr small.png -o enlarged',
  inspect: 'fashion-dit',
  export: '-m fashion-dit --recipe rtn:w8a8 -o dit-onnx',
  worker: '--queue redis://queue-host:6379',
};

export function exampleOf(command: Command): string {
  return `diffquant ${command.name()} ${EXAMPLES[command.name()]}`;
}

export function addHelp(command: Command): void {
  const places = Object.entries(GROUPS).flatMap(([heading, flags]) =>
    flags.split(' ').map((flag) => ({ heading, long: `--${flag}` })),
  );
  const placeOf = (long?: string): number => places.findIndex((place) => place.long === long);
  const options = command.options.toSorted((a, b) => (placeOf(a.long) >>> 0) - (placeOf(b.long) >>> 0));
  for (const option of options) option.helpGroup(`${places[placeOf(option.long)]?.heading ?? 'Options'}:`);
  // Commander shows the headings in the order of their first flags.
  Object.assign(command, { options }).addHelpText('after', `\nExample:\n  ${exampleOf(command)}`);
}
