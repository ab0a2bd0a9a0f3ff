// Flags that several commands share. Their names are those of the jobs' options, so they pass straight through.
import { type Command, InvalidArgumentError, Option } from 'commander';

export const MODEL_HELP =
  'fashion-dit, fashion-unet, fashion-video, fashion-sr, a folder, a Hub id, or a .safetensors, .ckpt, .gguf or .onnx file';
export const RECIPE_HELP = 'bits (w4a8), a method and bits (fast:w8a8, w4a4+efficientdm), or a JSON file';
export const IMAGES_HELP = 'a folder of images, an .npz of images, or an IDX file';

export function parseNumber(text: string): number {
  if (!/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(text)) throw new InvalidArgumentError('Expected a number.');
  return Number(text);
}

/** Digits stay as they are, since a number would lose the last of a long seed's. */
function parseSeed(text: string): number | string {
  return /^[+-]?\d+$/.test(text) ? text : parseNumber(text);
}

const BYTE_UNITS: Record<string, number> = {
  b: 1,
  kb: 1e3,
  mb: 1e6,
  gb: 1e9,
  kib: 2 ** 10,
  mib: 2 ** 20,
  gib: 2 ** 30,
};

export function parseBytes(text: string): number {
  const [, number, unit] = /^(\d+\.?\d*|\.\d+) ?([kmg]i?b|b)?$/i.exec(text) ?? [];
  if (!number) throw new InvalidArgumentError('Expected a size, such as 900kB, 1.2MB or 2GiB.');
  return Math.round(Number(number) * BYTE_UNITS[unit?.toLowerCase() ?? 'b']);
}

export function collect(value: string, earlier: readonly string[] = []): string[] {
  return [...earlier, value];
}

/** Where a flag takes one value, a second is more likely a misunderstanding than a correction. */
export function once(value: string, earlier: string | undefined): string {
  if (earlier !== undefined) throw new InvalidArgumentError('This command takes only one.');
  return value;
}

/** stable-diffusion.cpp's flag for one of our options. The help leaves it out. */
function otherSpelling(flags: string, option: string): Option {
  return Object.assign(new Option(flags).hideHelp(), { attributeName: () => option });
}

export function addRevisionFlag(command: Command): Command {
  return command.option('--revision <revision>', 'for a Hub id: a branch, tag or commit');
}

export function addConventionFlag(command: Command): Command {
  return command.option('--convention <name>', "original: run a DiT as its authors' code does, not as diffusers does");
}

export function addAdapterFlag(command: Command): Command {
  return command.option(
    '--motion-adapter <adapter>',
    'for Stable Diffusion: an AnimateDiff adapter, as a folder or a Hub id',
  );
}

export function addConfigFlag(command: Command): Command {
  return command.option(
    '--config <pipeline>',
    'for a single file: a folder or a Hub id with its configs and tokenizers',
  );
}

export function addPartFlags(command: Command): Command {
  return addConfigFlag(command)
    .option('--denoiser <file>', "replace the model's denoiser: a file or a folder", once)
    .option('--text-encoder <file>', 'likewise for a text encoder; repeat it for another', collect);
}

/** With `plain`, the command takes no model that is put together from two. */
export function addModelFlags(command: Command, { required, plain }: { required: boolean; plain?: boolean }): Command {
  const model = new Option('-m, --model <model>', MODEL_HELP);
  addRevisionFlag(command.addOption(required ? model.makeOptionMandatory() : model.default('fashion-dit')));
  addPartFlags(addConventionFlag(command)).option(
    '--vae <vae>',
    "replace the model's VAE: a file, a folder or a Hub id",
  );
  if (!plain)
    addAdapterFlag(command)
      .option('--lora <file[:scale]>', 'a LoRA, as a file, a folder or a Hub id; repeat it for more', collect)
      .option('--embedding <file[:word]>', "a textual inversion (default word: its own, or its file's name)", collect)
      .option('--base <model>', 'for me-switch: the model that this one was fine-tuned from');
  return command
    .option('--prompts <file>', 'prompts to calibrate a text model on, one a line (default: a built-in list)')
    .option('--iterations <n>', "for a recipe that trains (default: the method's)", parseNumber)
    .option('--time-budget <seconds>', 'the longest that a method trains', parseNumber)
    .option('--lazy-ratio <share>', 'train gates that skip this share of a DiT, up to 0.5', parseNumber)
    .option('--max-size <size>', "for diffpro: the denoiser's size on disk, such as 1.2MB", parseBytes)
    .option('--max-latency <seconds>', 'for diffpro: the time for each image, at this batch and threads', parseNumber)
    .option('--min-psnr <dB>', "for diffpro: the mean PSNR against the float model's images", parseNumber);
}

export function addSamplingFlags(command: Command, defaultCount: string): Command {
  return command
    .option('-n, --count <n>', `how many images or clips (default: ${defaultCount})`, parseNumber)
    .option('--class <class>', 'a number or a name (default: each class in turn)')
    .option('-p, --prompt <text>', 'what to draw; repeat it to take turns', collect)
    .option('--captions <file>', "a prompt on each line, or COCO's captions as JSON (default count: one image each)")
    .option('--negative-prompt <text>', 'what guidance steers away from')
    .option('--weighted-prompts', "read (word:1.3) as a weight, and prompts past CLIP's 77 tokens")
    .option(
      '--clip-skip <n>',
      "the CLIP layer that reads the prompt; 1 is the last (default: the model's)",
      parseNumber,
    )
    .option('--width <pixels>', "for a text model (default: the model's)", parseNumber)
    .option('--height <pixels>', "for a text model (default: the model's)", parseNumber)
    .option('--frames <n>', "for a video model: the frames in a clip (default: the model's)", parseNumber)
    .option('--fps <n>', "for a video model: frames a second (default: the model's)", parseNumber)
    .option('--steps <n>', "denoising steps (default: the model's; mostly 50)", parseNumber)
    .option('--sampler <name>', "ddim, euler, euler-a, dpm++2m, unipc, lcm and others (default: the model's)")
    .option('--schedule <name>', "karras, exponential, beta, lu, normal or sgm_uniform (default: the model's)")
    .addOption(otherSpelling('--sampling-method <name>', 'sampler'))
    .addOption(otherSpelling('--scheduler <name>', 'schedule'))
    .option('--reuse <share>', 'the share of steps that reuse deep features, such as 0.45 (default: 0)', parseNumber)
    .option('--eta <x>', 'the share of fresh noise in ddim or tcd, from 0 to 1 (default: 0)', parseNumber)
    .option('--spacing <name>', "leading, trailing or linspace (default: the model's)")
    .option('--karras', 'use Karras sigmas')
    .option('--no-karras', 'do not, even if the model asks for them')
    .option(
      '--cfg-scale <w>',
      "guidance; 1 is none (default: the model's; 7.5 for Stable Diffusion, 4 for DiT-XL/2)",
      parseNumber,
    )
    .option('--seed <n>', 'image i has seed n + i; below 2^64, or -1 for a random one (default: 0)', parseSeed)
    .option('-b, --batch <n>', "images sampled together (default: by the model's size)", parseNumber);
}

export function addCommonFlags(command: Command): Command {
  return command
    .option('-t, --threads <n>', 'threads for the kernels (default: all that the CPU quota allows)', parseNumber)
    .option('--json', 'print the result as JSON');
}
