// The `parameters` text of a PNG, in the form that AUTOMATIC1111's web UI began and that picture viewers and sites read.
import { isRecord } from '../text.js';

/** The web UI's names, where it has the same sampler. */
const SAMPLERS: Readonly<Record<string, string>> = {
  ddim: 'DDIM',
  ddpm: 'DDPM',
  plms: 'PLMS',
  euler: 'Euler',
  'euler-a': 'Euler a',
  heun: 'Heun',
  lms: 'LMS',
  lcm: 'LCM',
  'dpm++2m': 'DPM++ 2M',
  'dpm++2m-sde': 'DPM++ 2M SDE',
  unipc: 'UniPC',
};

const SCHEDULES = new Map<unknown, string>([
  ['exponential', 'Exponential'],
  ['beta', 'Beta'],
  ['sgm_uniform', 'SGM Uniform'],
]);

/** Its readers split at commas and colons, except within JSON's quotes. */
function quoted(value: unknown): string {
  const text = String(value);
  return /[,:\n"]/.test(text) ? JSON.stringify(text) : text;
}

/** Folders are left out: they mean nothing to a reader, and may name the user. */
function fileName(path: unknown): string | undefined {
  return typeof path === 'string' ? path.split(/[\\/]/).findLast(Boolean) : undefined;
}

/** Of a grid, it describes the first image. Undefined for a record that is not of a sampled image. */
export function parametersText(settings: object): string | undefined {
  const own: unknown = 'images' in settings && Array.isArray(settings.images) ? settings.images[0] : settings;
  if (!isRecord(own) || own.steps === undefined) return undefined;
  const sampler = String(own.sampler);
  const fields = {
    Steps: own.steps,
    Sampler: Object.hasOwn(SAMPLERS, sampler) ? SAMPLERS[sampler] : sampler,
    'Schedule type': own.karras ? 'Karras' : SCHEDULES.get(own.schedule),
    'CFG scale': own.cfgScale,
    Seed: own.longSeed ?? own.seed,
    Size: `${own.width}x${own.height}`,
    Model: fileName(own.model),
    VAE: fileName(own.vae),
    'Denoising strength': own.strength,
    'Clip skip': own.clipSkip,
    Class: own.class,
    Reuse: own.reuse,
    Loras: Array.isArray(own.lora) ? own.lora.map(fileName).join(', ') : undefined,
    Quantization: own.recipe === 'float' ? undefined : own.recipe,
    // PyTorch's CPU generator, which the web UI then uses too.
    RNG: 'CPU',
    Version: `diffquant ${own.version}`,
  };
  const line = Object.entries(fields).flatMap(([name, value]) =>
    value === undefined ? [] : `${name}: ${quoted(value)}`,
  );
  const negative = own.negativePrompt ? [`Negative prompt: ${own.negativePrompt}`] : [];
  return [own.prompt ?? '', ...negative, line.join(', ')].join('\n').replaceAll('\0', '');
}

/** A chunk's type and data. Some readers know only tEXt, which holds only Latin-1. */
export function parametersChunk(text: string): Buffer {
  const isLatin = /^[\n -~\xa0-\xff]*$/.test(text);
  return isLatin ? Buffer.from(`tEXtparameters\0${text}`, 'latin1') : Buffer.from(`iTXtparameters\0\0\0\0\0${text}`);
}
