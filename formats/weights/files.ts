// Which of a folder's files hold its weights. The rule needs only a listing, so a local folder and the Hub share it.

export interface ListedFile {
  readonly name: string;
  /** It stands where data should be, as an empty file, a Git LFS pointer or a broken link does. */
  readonly isPlaceholder: boolean;
}

export interface WeightSet {
  /** `standard` files have a name that diffusers or transformers gives to weights. `quantized` ones are our own. */
  readonly kind: 'quantized' | 'standard' | 'onnx' | 'other';
  /** The file to open: the weights themselves, or the index of their shards. */
  readonly entry: string;
  /** `entry`, and the files that belong to it. */
  readonly files: readonly string[];
  /** Such as `fp16`; empty for the plain files. */
  readonly variant: string;
}

export interface RankedSet extends WeightSet {
  /** False for an index whose numbered shards are not all listed, as after a download of one variant only. */
  readonly isComplete: boolean;
  /** Complete, and without placeholders. */
  readonly isUsable: boolean;
}

interface WeightName {
  file: string;
  stem: string;
  variant: string;
  ending: string;
  role: 'whole' | 'index' | 'shard';
}

export const CONFIG_FILE = 'config.json';

const ENDINGS = ['safetensors', 'bin', 'pt', 'pth'];
const STANDARD_STEMS = ['diffusion_pytorch_model', 'model', 'pytorch_model'];
const PRECISIONS = ['', 'fp32', 'fp16', 'bf16'];
const SHARD_NUMBER = /-\d+-of-(\d+)/;
const TRAINER_STATE = /^(optimizer|scheduler|scaler|training_args|rng_state|random_states)(_\d+)?$/;
const ONNX_GRAPH = 'model.onnx';
const ONNX_DATA = /^(model\.onnx[._]data(_\d+)?|weights\.pb)$/;
const QUANTIZED_MANIFEST = 'quantization.json';
const QUANTIZED_WEIGHTS = 'quantized.safetensors';

/** The variant's place in a shard's or an index's name has changed between versions, so any place is accepted. */
function parseName(file: string): WeightName | undefined {
  const [stem, ...parts] = file.replace(SHARD_NUMBER, '').split('.');
  const isIndex = parts.includes('index') && parts.at(-1) === 'json';
  const ending = (isIndex ? parts : parts.slice(-1)).find((part) => ENDINGS.includes(part));
  if (!ending || stem === '' || TRAINER_STATE.test(stem)) return undefined;
  const variant = parts.filter((part) => ![ending, 'index', 'json'].includes(part)).join('.');
  return { file, stem, variant, ending, role: isIndex ? 'index' : SHARD_NUMBER.test(file) ? 'shard' : 'whole' };
}

export function isWeightFile(file: string): boolean {
  return parseName(file) !== undefined || file === ONNX_GRAPH || ONNX_DATA.test(file);
}

/** Other variants, such as `non_ema`, are other weights and not just another precision. */
export function isMainVariant({ variant }: { variant: string }): boolean {
  return PRECISIONS.includes(variant);
}

function rank(preferred: string[], value: string): number {
  return preferred.includes(value) ? preferred.indexOf(value) : preferred.length;
}

function compare(a: WeightName, b: WeightName): number {
  return (
    Number(isMainVariant(b)) - Number(isMainVariant(a)) ||
    rank(ENDINGS, a.ending) - rank(ENDINGS, b.ending) ||
    rank(PRECISIONS, a.variant) - rank(PRECISIONS, b.variant) ||
    rank(STANDARD_STEMS, a.stem) - rank(STANDARD_STEMS, b.stem)
  );
}

/** Shards that are left from a save with another count belong to no whole series. */
function wholeSeriesOf({ stem, variant, ending }: WeightName, names: WeightName[]): string[] {
  const shards = names
    .filter((n) => n.role === 'shard' && n.stem === stem && n.variant === variant && n.ending === ending)
    .map(({ file }) => ({ file, count: Number(SHARD_NUMBER.exec(file)?.[1]) }));
  return shards
    .filter(({ count }) => shards.filter((other) => other.count === count).length >= count)
    .map(({ file }) => file);
}

function checkpointSets(files: string[]): WeightSet[] {
  const names = files.flatMap((file) => parseName(file) ?? []);
  return names
    .filter(({ role }) => role !== 'shard')
    .sort(compare)
    .map((name) => ({
      kind: STANDARD_STEMS.includes(name.stem) ? 'standard' : 'other',
      entry: name.file,
      files: name.role === 'index' ? [name.file, ...wholeSeriesOf(name, names)] : [name.file],
      variant: name.variant,
    }));
}

function findSets(files: string[]): WeightSet[] {
  if (files.includes(QUANTIZED_MANIFEST) && files.includes(QUANTIZED_WEIGHTS)) {
    const parts = files.filter((file) => /\.(safetensors|json|onnx([._]data)?)$/.test(file));
    return [{ kind: 'quantized', entry: QUANTIZED_WEIGHTS, files: parts, variant: '' }];
  }
  const graph = [ONNX_GRAPH, ...files.filter((file) => ONNX_DATA.test(file))];
  const onnx: WeightSet = { kind: 'onnx', entry: ONNX_GRAPH, files: graph, variant: '' };
  return [...checkpointSets(files), ...(files.includes(ONNX_GRAPH) ? [onnx] : [])];
}

/**
 * The sets of weights in one folder, best first: usable ones, then standard names before ONNX before any other name,
 * then the main variant, safetensors, and the higher precision. A file of another name never stands in for missing
 * standard ones, since it may be anything, such as a LoRA.
 */
export function rankWeightSets(listing: readonly ListedFile[]): RankedSet[] {
  const placeholders = new Set(listing.filter((file) => file.isPlaceholder).map((file) => file.name));
  const sets = findSets(listing.map((file) => file.name).sort());
  // Weights without a config make no network, as with the model.pt that a graph was exported from.
  const kinds = listing.some((file) => file.name === CONFIG_FILE) ? ['standard', 'onnx'] : ['onnx', 'standard'];
  const known = sets.filter(({ kind }) => kind !== 'other');
  return (known.length > 0 ? known : sets)
    .map((set) => {
      const isComplete = !set.entry.endsWith('.json') || set.files.length > 1;
      return { ...set, isComplete, isUsable: isComplete && !set.files.some((file) => placeholders.has(file)) };
    })
    .sort(
      (a, b) =>
        Number(b.isUsable) - Number(a.isUsable) ||
        Number(b.isComplete) - Number(a.isComplete) ||
        rank(kinds, a.kind) - rank(kinds, b.kind),
    );
}

/** Whether the best of the ranked sets is only one of several whose names say nothing. */
export function isAmbiguous(sets: readonly RankedSet[]): boolean {
  return sets.length > 1 && sets[0].kind === 'other' && sets[0].isUsable === sets[1].isUsable;
}
