import { UserError } from '../../errors.js';
import { type LumaQuality, lumaQuality } from '../../eval/luma-quality.js';
import { oneLine } from '../../formats/file-errors.js';
import { type ImageInput, inputName } from '../../formats/images/in-memory.js';
import { openPictures, type Picture, type PictureSource } from '../../formats/images/picture.js';

/** What benchmarks add to a picture's name, as in `0801x4`, `baby_LR` and `img_001_SRF_4_HR`. */
const RESOLUTION_MARK = /([_-]?x\d|[_-](LR|HR|GT|LRBI))+$/i;

export function stemOf(name: string): string {
  return name.replace(/\.[^./]*$/, '');
}

/** For each input, the one reference with its name; failing that, with its name but for the ending or such a mark. */
function pairUp(names: readonly string[], references: readonly string[], path: string): number[] {
  if (names.length === 1 && references.length === 1) return [0];
  const spellings = [(name: string) => name, stemOf, (name: string) => stemOf(name).replace(RESOLUTION_MARK, '')];
  const tables = spellings.map((spell) => {
    const table = new Map<string, number | undefined>();
    for (const [index, key] of references.map(spell).entries()) table.set(key, table.has(key) ? undefined : index);
    return table;
  });
  return names.map((name) => {
    const found = spellings.map((spell, at) => tables[at].get(spell(name))).find((index) => index !== undefined);
    if (found !== undefined) return found;
    throw new UserError(oneLine(`${path} needs exactly one picture named like ${name}, as its reference`));
  });
}

function pairInOrder(names: readonly string[], references: readonly string[], path: string): number[] {
  if (names.length === references.length) return [...names.keys()];
  throw new UserError(
    oneLine(`${path} needs a picture for each of ${names.length} inputs, and has ${references.length}`),
  );
}

/** Reads the reference of one input, checks that it fits, and gives the function that scores a result against it. */
export type ScorerOf = (index: number, input: Picture) => Promise<(result: Picture) => LumaQuality>;

export async function openReferences(
  given: ImageInput,
  { names, isUnnamed }: PictureSource,
  scale: number,
): Promise<ScorerOf> {
  const references = await openPictures(given, 'reference');
  const pair = isUnnamed || references.isUnnamed ? pairInOrder : pairUp;
  const partners = pair(names, references.names, inputName(given, 'reference'));
  return async (index, { height, width }) => {
    if (Math.min(height, width) <= 2) {
      throw new UserError(oneLine(`${names[index]} is too small to score: nothing is left inside its border`));
    }
    const reference = await references.read(partners[index]);
    if (Math.floor(reference.height / scale) !== height || Math.floor(reference.width / scale) !== width) {
      const sizes = `${reference.width}×${reference.height}, but ×${scale} gives ${width * scale}×${height * scale}`;
      throw new UserError(oneLine(`The reference of ${names[index]} is ${sizes}`));
    }
    return (result) => lumaQuality(result, reference, scale);
  };
}
