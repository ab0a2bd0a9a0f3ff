// Prints QArtSR's ablation on fashion-sr, against the true pictures of the Fashion-MNIST test set.
// Usage: npm run bench:qartsr -- [--data FOLDER] [--only PATTERN]
// Each model is kept in qartsr/ under DIFFQUANT_BENCH; delete that folder after changing the method.
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { lumaQuality } from '../../eval/luma-quality.js';
import type { Picture } from '../../formats/images/picture.js';
import { quantize, type RecipeSource, upscale } from '../../index.js';
import { withScratchFolder } from '../../pipelines/scratch.js';
import type { Recipe } from '../../quant/recipes/recipe.js';
import { resolveRecipe } from '../../quant/recipes/recipe.js';
import { sumOf } from '../../tensor/values.js';
import { markdownTable } from '../timing.js';
import { BENCH_FOLDER } from '../workloads.js';
import { FASHION_FOLDER, openFashion, resized, SCALE, SIDE, SMALL_SIDE, writePictures } from './pairs.js';

const MODEL = 'fashion-sr';
const PICTURES = 500;
const WIDTHS = ['w4a4', 'w2a2'];

type Stage = 'retrain' | 'reversed' | 'extended';

function recipeOf(source: RecipeSource): Recipe {
  return resolveRecipe(source, 'one-step');
}

/** The layer passes of the recipe `base`, and then only these stages. */
function staged(base: string, ...stages: Stage[]): (bits: string) => RecipeSource {
  return (bits) => {
    const recipe = recipeOf(`${base}:${bits}`);
    const options = { retrain: false, reversed: false, extended: false };
    for (const stage of stages) options[stage] = true;
    const passes = recipe.passes.filter(({ method }) => method !== 'qartsr');
    return { ...recipe, passes: stages.length > 0 ? [...passes, { method: 'qartsr', options }] : passes };
  };
}

const ROWS: Record<string, (bits: string) => RecipeSource> = {
  '`rtn`': staged('rtn'),
  '`rtn` after TRQ': staged('rtn', 'retrain'),
  'the low-rank quantizer, untrained': staged('qartsr'),
  'with TRQ': staged('qartsr', 'retrain'),
  'with RPQ': staged('qartsr', 'reversed'),
  'with TRQ and RPQ': staged('qartsr', 'retrain', 'reversed'),
  'with TRQ and ET': staged('qartsr', 'retrain', 'extended'),
  'with all three: `qartsr`': (bits) => `qartsr:${bits}`,
};

const { values: flags } = parseArgs({
  options: { data: { type: 'string', default: FASHION_FOLDER }, only: { type: 'string', default: '' } },
});
const truth = (await openFashion(flags.data, 't10k'))(0, PICTURES);
const small = resized(truth, SIDE, SMALL_SIDE);

async function saved(source: RecipeSource): Promise<string> {
  const recipe = recipeOf(source);
  const key = createHash('sha256').update(JSON.stringify(recipe)).digest('hex').slice(0, 12);
  const output = join(BENCH_FOLDER, 'qartsr', `${recipe.name.replace(':', '-')}-${key}`);
  if (!existsSync(output)) await quantize({ model: MODEL, recipe, output });
  return output;
}

function cellsOf({ psnr, ssim }: { psnr: number | null; ssim: number | null }): string[] {
  return [psnr?.toFixed(2) ?? '', ssim?.toFixed(3) ?? ''];
}

function scored(model: string): Promise<string[]> {
  return withScratchFolder(async (folder) => {
    const [images, reference, output] = ['small.npz', 'truth.npz', 'large'].map((name) => join(folder, name));
    await writePictures(images, small, SMALL_SIDE);
    await writePictures(reference, truth, SIDE);
    const cells = cellsOf(await upscale({ model, images, reference, output }));
    console.error(`${model}: ${cells.join(', ')}`);
    return cells;
  });
}

function bicubic(): string[] {
  const large = resized(small, SMALL_SIDE, SIDE);
  const pictureIn = (pixels: Uint8Array, index: number): Picture => ({
    height: SIDE,
    width: SIDE,
    channels: 1,
    samples: pixels.subarray(index * SIDE ** 2, (index + 1) * SIDE ** 2),
  });
  const scores = Array.from({ length: PICTURES }, (_, at) =>
    lumaQuality(pictureIn(large, at), pictureIn(truth, at), SCALE),
  );
  const mean = (key: 'psnr' | 'ssim'): number => sumOf(scores, (score) => score[key]) / PICTURES;
  return cellsOf({ psnr: mean('psnr'), ssim: mean('ssim') });
}

const floats = [
  ['bicubic', ...bicubic()],
  ['`fashion-sr`', ...(await scored(MODEL))],
  ['after TRQ: `qartsr:w32a32`', ...(await scored(await saved('qartsr:w32a32')))],
];
console.log(markdownTable(['In float', 'PSNR', 'SSIM'], floats));
const lines: string[][] = [];
for (const [label, recipeAt] of Object.entries(ROWS).filter(([label]) => new RegExp(flags.only).test(label))) {
  const cells = [label];
  for (const bits of WIDTHS) cells.push(...(await scored(await saved(recipeAt(bits)))));
  lines.push(cells);
}
const header = ['Recipe', ...WIDTHS.flatMap((bits) => [`${bits.toUpperCase()}: PSNR`, 'SSIM'])];
console.log(`\n${markdownTable(header, lines)}`);
