import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { packagePath } from '../../paths.js';
import { type RecipeInput, resolveRecipe } from '../../quant/recipes/recipe.js';
import { BENCH_FOLDER } from '../workloads.js';
import { varied } from './recipes.js';
import { type Line, LOW_BIT_TRAINING, lowBitTable, type Table, tableOf } from './table.js';

const VARIANT = join(BENCH_FOLDER, 'models', 'mirrored-dit');
const OVER_BASE = { base: 'fashion-dit' };

function named(recipe: string): Line {
  return [`\`${recipe}\``, { recipe }];
}

function trained(recipe: string, remark = ''): Line {
  return [`\`${recipe}\`${remark}`, { recipe, making: LOW_BIT_TRAINING }];
}

/** Its last pass is the one that trains. */
function untrained(recipe: RecipeInput): RecipeInput {
  return { ...recipe, passes: recipe.passes.slice(0, -1) };
}

function variants(): Table {
  const difference = (remark: string, options: Record<string, unknown>): Line => [
    `\`me-switch:w2a8\`, untrained${remark}`,
    { recipe: untrained(varied('me-switch:w2a8', 'me-switch', options)), making: OVER_BASE, drawing: OVER_BASE },
  ];
  const table = tableOf({ model: VARIANT, drawing: { count: 100 } }, [
    ['the variant, in float'],
    // By its path, so that it gets no FID: only the distance from the variant's images counts here.
    ['its base', { model: packagePath('assets', OVER_BASE.base) }],
    ['`rtn:w2a8` of the variant, without the base', { recipe: 'rtn:w2a8' }],
    difference(', no kept channels (`rtn` of the difference)', { kept: 0 }),
    difference('', {}),
    difference(', with `clip`', { clip: true }),
    [
      '`me-switch:w2a8`',
      { recipe: 'me-switch:w2a8', making: { ...OVER_BASE, ...LOW_BIT_TRAINING }, drawing: OVER_BASE },
    ],
  ]);
  const script = packagePath('bench', 'fashion', 'fine-tune.ts');
  return {
    ...table,
    prepare() {
      if (!existsSync(VARIANT)) execFileSync(process.execPath, ['--import=tsx', script, '-o', VARIANT]);
    },
  };
}

const PLAIN_LINES = ['w2a8', 'w3a8'].flatMap((bits) => [`rtn:${bits}`, `gptq:${bits}`, bits].map(named));

export const LOW_RANK_TABLES: Record<string, Table> = {
  'low-rank': lowBitTable([
    named('rtn:w3a8'),
    trained('lora:w3a8', ' (QLoRA)'),
    ['`quailora:w3a8`, untrained', { recipe: untrained(resolveRecipe('quailora:w3a8')) }],
    trained('quailora:w3a8'),
    named('rtn:w2a8'),
    named('gptq:w2a8'),
    ['`odlri:w2a8`, from zero (CALDERA)', { recipe: varied('odlri:w2a8', 'odlri', { start: 'zero' }) }],
    named('odlri:w2a8'),
  ]),
  'me-switch': variants(),
  // Its weights keep their bits, so it has no place in the plot against them.
  ecoformer: { ...lowBitTable([named('rtn:w8a8'), named('w8a8'), trained('ecoformer:w8a8')]), plotted: false },
  'plain-low-bit': lowBitTable([...PLAIN_LINES, named('w4a8'), named('w4a4')]),
  'plain-low-bit-unet': tableOf({ model: 'fashion-unet', drawing: { count: 100 } }, PLAIN_LINES),
};
