// Reads a LoRA (Hu et al., 2021) under the names that PEFT, diffusers and kohya's scripts give its tensors.
import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { z } from 'zod';
import { fileError, parsing } from '../../formats/file-errors.js';
import { parseWith } from '../../formats/schema.js';
import { checkNesting, isRecord, readJson } from '../../formats/text.js';
import { readWeightFile } from '../../formats/weights/checkpoint.js';
import { readSafetensors } from '../../formats/weights/safetensors.js';
import { elementCount, type StoredTensor, toFloat32 } from '../../formats/weights/stored-tensor.js';

const LARGEST_RANK = 4096;
const LONGEST_KEY = 512;
const PEFT_CONFIG = 'adapter_config.json';
export const DENOISER = 'denoiser';

type Role = 'down' | 'mid' | 'up' | 'alpha';

const ENDINGS: readonly (readonly [RegExp, Role])[] = [
  [/(\.lora_A(\.\w+)?|[._]lora[._]down|\.lora_linear_layer\.down)\.weight$/, 'down'],
  [/(\.lora_B(\.\w+)?|[._]lora[._]up|\.lora_linear_layer\.up)\.weight$/, 'up'],
  [/\.lora_mid\.weight$/, 'mid'],
  [/(_lora(\.down\.weight)?)?\.alpha$/, 'alpha'],
];

const RELATIVES: readonly (readonly [RegExp, string])[] = [
  [/\.(dora_scale|lora_magnitude_vector)\b/, 'DoRA'],
  [/\.hada_[wt]/, 'LoHa'],
  [/\.lokr_[wt]/, 'LoKr'],
  [/\.oft_(blocks|diag)/, 'OFT'],
];

/** The first that matches counts. kohya numbers FLUX's T5 as the third encoder. */
const OWNERS: readonly (readonly [RegExp, string])[] = [
  [/^(text_encoder_2\.|lora_te[23]_)/, 'text_encoder_2'],
  [/^(text_encoder\.|lora_te1?_|(base_model\.model\.)?(?=text_model\.))/, 'text_encoder'],
  [/^(lora_(unet|transformer)_|(base_model\.model\.|(model\.)?diffusion_model\.|unet\.|transformer\.)*)/, DENOISER],
];

const peftSchema = z.object({
  lora_alpha: z.number().optional(),
  alpha_pattern: z.record(z.string(), z.number()).nullish(),
  use_rslora: z.boolean().nullish(),
});

type PeftConfig = z.output<typeof peftSchema>;

/** A change of `scale` · up · down to one weight. */
export interface LoraModule {
  /** One of its keys as the file spells it, for errors. */
  readonly key: string;
  /** `DENOISER`, or a text encoder's folder. */
  readonly owner: string;
  /** Within its owner, joined by dots or by underscores. */
  readonly name: string;
  /** [rank, inputs, ...kernel] */
  readonly down: StoredTensor;
  /** Present where a convolution's kernel is a factor of its own: [rank, rank, ...kernel]. */
  readonly mid?: StoredTensor;
  /** [outputs, rank] */
  readonly up: StoredTensor;
  readonly scale: number;
}

type Pieces = Partial<Record<Role, StoredTensor>> & { readonly key: string };

function roleOf(path: string, key: string): [module: string, role: Role] {
  if (key.length > LONGEST_KEY) throw fileError(path, `a tensor's name is over ${LONGEST_KEY} characters long`);
  // XLabs' trainer numbers FLUX's two streams.
  const name = key.replace(
    /\.processor\.(qkv|proj)_lora([12])\./,
    (_, part, n) => `.${n === '1' ? 'img' : 'txt'}_attn.${part}.lora.`,
  );
  const found = ENDINGS.find(([ending]) => ending.test(name));
  if (found) return [name.replace(found[0], '').replace('.processor.', '.'), found[1]];
  throw fileError(path, `"${key}" is not part of a LoRA, whose tensors are each a down or up factor, or an alpha`);
}

function groupPieces(path: string, tensors: ReadonlyMap<string, StoredTensor>): Map<string, Pieces> {
  for (const [pattern, kind] of RELATIVES) {
    const key = [...tensors.keys()].find((name) => pattern.test(name));
    if (key) throw fileError(path, `it is a ${kind} ("${key}"), not a plain LoRA; merge it into its model first`);
  }
  const modules = new Map<string, Pieces>();
  for (const [key, tensor] of tensors) {
    const [module, role] = roleOf(path, key);
    const pieces = modules.get(module) ?? { key };
    if (pieces[role]) throw fileError(path, `"${key}" repeats a factor; save one adapter to a file`);
    modules.set(module, { ...pieces, [role]: tensor });
  }
  if (modules.size === 0) throw fileError(path, 'it holds no tensors');
  return modules;
}

/** PEFT keeps alphas apart from the tensors: in a file beside its own, or in the metadata that diffusers writes. */
function peftConfigs(path: string, metadata: string | undefined): (module: string) => PeftConfig {
  const beside = join(dirname(path), PEFT_CONFIG);
  if (metadata === undefined) {
    const isPeft = basename(path).startsWith('adapter_model.') && existsSync(beside);
    const config = isPeft ? parseWith(peftSchema, readJson(beside), beside) : {};
    return () => config;
  }
  const json: unknown = parsing(path, 'LoRA', () => JSON.parse(checkNesting(metadata)));
  if (!isRecord(json)) throw fileError(path, 'its lora_adapter_metadata is not an object');
  const configOf = (prefix: string): PeftConfig => {
    const entries = Object.keys(peftSchema.shape).map((name) => [name, json[`${prefix}.${name}`] ?? json[name]]);
    return parseWith(peftSchema, Object.fromEntries(entries.filter(([, value]) => value !== undefined)), path);
  };
  const known = new Map<string, PeftConfig>();
  return (module) => {
    const [prefix] = module.split('.');
    return known.get(prefix) ?? (known.set(prefix, configOf(prefix)).get(prefix) as PeftConfig);
  };
}

/** PEFT takes a pattern for a regular expression. Those that it writes itself are the ends of names. */
function peftAlpha({ lora_alpha, alpha_pattern }: PeftConfig, name: string): number | undefined {
  const segments = name.split('.');
  const endings = segments.map((_, at) => segments.slice(at).join('.'));
  const ending = endings.find((text) => alpha_pattern && Object.hasOwn(alpha_pattern, text));
  return ending === undefined ? lora_alpha : alpha_pattern?.[ending];
}

function checkedRank(path: string, { key, down, mid, up }: Pieces): number {
  if (!down || !up) throw fileError(path, `"${key}" lacks its ${down ? 'up' : 'down'} factor`);
  const [rank] = down.shape;
  const isPointwise = (shape: readonly number[]): boolean => shape.length >= 2 && elementCount(shape.slice(2)) === 1;
  const fitsMid = !mid || (isPointwise(down.shape) && mid.shape[0] === rank && mid.shape[1] === rank);
  if (down.shape.length < 2 || !isPointwise(up.shape) || up.shape[1] !== rank || !fitsMid)
    throw fileError(path, `the factors of "${key}" do not fit each other: [${up.shape}] and [${down.shape}]`);
  if (rank < 1 || rank > LARGEST_RANK) throw fileError(path, `"${key}" has rank ${rank}, not 1 to ${LARGEST_RANK}`);
  return rank;
}

/** Reads the header and the alphas. The factors stay on disk. */
export function readLora(path: string): LoraModule[] {
  const { tensors, metadata } = /\.safetensors$/i.test(path)
    ? readSafetensors(path)
    : { tensors: readWeightFile(path), metadata: undefined };
  const configOf = peftConfigs(path, metadata?.lora_adapter_metadata);
  return [...groupPieces(path, tensors)].map(([module, pieces]) => {
    const [rank, config] = [checkedRank(path, pieces), configOf(module)];
    const [prefix, owner] = OWNERS.find(([pattern]) => pattern.test(module)) as (typeof OWNERS)[number];
    const name = module.replace(prefix, '');
    const stored = pieces.alpha && (elementCount(pieces.alpha.shape) === 1 ? toFloat32(pieces.alpha)[0] : Number.NaN);
    const alpha = stored ?? peftAlpha(config, name) ?? rank;
    if (!Number.isFinite(alpha)) throw fileError(path, `the alpha of "${pieces.key}" is not one finite number`);
    const { key, down, mid, up } = pieces as Required<Pieces>;
    return { key, owner, name, down, mid, up, scale: alpha / (config.use_rslora ? Math.sqrt(rank) : rank) };
  });
}
