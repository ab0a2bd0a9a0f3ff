import { UserError } from '../../errors.js';
import { oneLine } from '../../formats/file-errors.js';
import { type FunctionName, type Kind, OPTION_LISTS, type OptionList, takesOption } from './option-lists.js';

/** What diffusers and others call our options, as `plain` spells it. */
const OTHER_NAMES: Readonly<Record<string, string>> = {
  guidancescale: 'cfgScale',
  guidance: 'cfgScale',
  cfg: 'cfgScale',
  numinferencesteps: 'steps',
  numimagesperprompt: 'count',
  n: 'count',
  numframes: 'frames',
  batchsize: 'batch',
  scheduler: 'sampler',
  abortsignal: 'signal',
  out: 'output',
  initimage: 'image',
  maskimage: 'mask',
  denoisingstrength: 'strength',
};

const KIND_NAMES: Readonly<Record<Kind, string>> = {
  string: 'a string',
  number: 'a number',
  bigint: 'a bigint',
  boolean: 'true or false',
  function: 'a function',
  object: 'an object',
  signal: 'an AbortSignal',
  strings: 'a list of strings',
};

function plain(name: string): string {
  return name.replace(/[-_]/g, '').toLowerCase();
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, at) => at);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) next.push(Math.min(next[j] + 1, row[j + 1] + 1, row[j] + Number(a[i] !== b[j])));
    row = next;
  }
  return row[b.length];
}

/** Undefined if over half of the name would have to change. */
function nearestOption(name: FunctionName, unknown: string): string | undefined {
  const spelled = plain(unknown.slice(0, 64));
  if (takesOption(name, OTHER_NAMES[spelled])) return OTHER_NAMES[spelled];
  const distanceTo = (option: string): number => editDistance(spelled, plain(option));
  const [nearest] = Object.keys(OPTION_LISTS[name]).sort((a, b) => distanceTo(a) - distanceTo(b));
  return distanceTo(nearest) <= Math.max(spelled.length, nearest.length) / 2 ? nearest : undefined;
}

function adviceOn(name: FunctionName, unknown: string): string {
  if (name === 'loadPipeline' || name === 'pipeline.generate') {
    const owner = (['loadPipeline', 'pipeline.generate', 'generate'] as const).find((it) => takesOption(it, unknown));
    if (owner) return `; give it to ${owner}()`;
  }
  const nearest = nearestOption(name, unknown);
  return nearest ? `; did you mean \`${nearest}\`?` : '';
}

/** An option that is undefined counts as not given. */
export function definedOptions<Options extends object>(options: Options): Options {
  return Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)) as Options;
}

/** A message for each option that the function does not have. */
export function unknownOptions(name: FunctionName, options: object): string[] {
  return Object.keys(definedOptions(options))
    .filter((option) => !takesOption(name, option))
    .map((option) => `${name}() has no option "${oneLine(option, 64)}"${adviceOn(name, option)}`);
}

function isOfKind(value: unknown, kind: Kind): boolean {
  if (kind === 'signal') return value instanceof AbortSignal;
  if (kind === 'strings') return Array.isArray(value) && value.every((item) => typeof item === 'string');
  return value !== null && typeof value === kind;
}

/** Refuses what the types would have, since a server's options come from its requests. */
export function checkOptions(name: FunctionName, options: unknown): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new UserError(`${name}() takes one object of options`);
  }
  const [unknown] = unknownOptions(name, options);
  if (unknown) throw new UserError(unknown, { code: 'UNKNOWN_OPTION' });
  const list: OptionList = OPTION_LISTS[name];
  for (const [option, value] of Object.entries(definedOptions(options))) {
    if (list[option].some((kind) => isOfKind(value, kind))) continue;
    throw new UserError(`\`${option}\` must be ${list[option].map((kind) => KIND_NAMES[kind]).join(' or ')}`);
  }
}
