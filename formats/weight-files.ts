/** One complete set of weights among a folder's files. */
export interface WeightSet {
  /** The file to open: the weights themselves, or the index of their shards. */
  entry: string;
  /** `entry`, and the files named as its shards. */
  files: string[];
  /** Such as `fp16`; empty for the plain files. */
  variant: string;
  /** Whether it has a name that diffusers or transformers gives to weights. */
  standard: boolean;
}

interface WeightName {
  file: string;
  stem: string;
  variant: string;
  ending: string;
  role: 'whole' | 'index' | 'shard';
}

const ENDINGS = ['safetensors', 'bin', 'pt', 'pth'];
const STANDARD_STEMS = ['diffusion_pytorch_model', 'model', 'pytorch_model'];
const PREFERRED_VARIANTS = ['', 'fp32', 'fp16', 'bf16'];
const SHARD_NUMBER = /-\d{5}-of-\d{5}/;

/** The variant's place in a shard's or an index's name has changed between versions, so any place is accepted. */
function parseName(file: string): WeightName | undefined {
  const [stem, ...parts] = file.replace(SHARD_NUMBER, '').split('.');
  const isIndex = parts.includes('index') && parts.at(-1) === 'json';
  const ending = (isIndex ? parts : parts.slice(-1)).find((part) => ENDINGS.includes(part));
  if (!ending || stem === '') return undefined;
  const variant = parts.filter((part) => ![ending, 'index', 'json'].includes(part)).join('.');
  return { file, stem, variant, ending, role: isIndex ? 'index' : SHARD_NUMBER.test(file) ? 'shard' : 'whole' };
}

export function isWeightFile(file: string): boolean {
  return parseName(file) !== undefined;
}

function rank(preferred: string[], value: string): number {
  return preferred.includes(value) ? preferred.indexOf(value) : preferred.length;
}

function compare(a: WeightName, b: WeightName): number {
  // Other variants, such as non_ema, are other weights and not just another precision.
  const isOther = ({ variant }: WeightName): number => Number(!PREFERRED_VARIANTS.includes(variant));
  return (
    isOther(a) - isOther(b) ||
    rank(ENDINGS, a.ending) - rank(ENDINGS, b.ending) ||
    rank(PREFERRED_VARIANTS, a.variant) - rank(PREFERRED_VARIANTS, b.variant) ||
    rank(STANDARD_STEMS, a.stem) - rank(STANDARD_STEMS, b.stem)
  );
}

/** The sets of weights among one folder's file names, best first: safetensors, then the higher precision. */
export function findWeightSets(files: readonly string[]): WeightSet[] {
  const names = files.toSorted().flatMap((file) => parseName(file) ?? []);
  const shardsOf = ({ stem, variant, ending }: WeightName): string[] =>
    names
      .filter((n) => n.role === 'shard' && n.stem === stem && n.variant === variant && n.ending === ending)
      .map((n) => n.file);
  return names
    .filter(({ role }) => role !== 'shard')
    .sort(compare)
    .map((name) => ({
      entry: name.file,
      files: name.role === 'index' ? [name.file, ...shardsOf(name)] : [name.file],
      variant: name.variant,
      standard: STANDARD_STEMS.includes(name.stem),
    }));
}

/** False for an index whose numbered shards are not all there, as after a download of one variant only. */
export function isComplete({ entry, files }: WeightSet): boolean {
  return !entry.endsWith('.json') || Number(/-of-(\d{5})/.exec(files[1] ?? '')?.[1]) === files.length - 1;
}
