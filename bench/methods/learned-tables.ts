// The tables of the trained low-bit methods.
import { type RecipeInput, resolveRecipe } from '../../quant/recipes/recipe.js';
import { varied } from './recipes.js';
import { type Line, LOW_BIT_TRAINING, lowBitTable, type Table, tableOf } from './table.js';

const untrained = (name: string): Line => [`\`${name}\``, { recipe: name }];

function trained(name: string, variant?: string, recipe: string | RecipeInput = name): Line {
  return [`\`${name}\`${variant ? `, ${variant}` : ''}`, { recipe, making: LOW_BIT_TRAINING }];
}

/** The same start, with `qat` in place of the method that trains it. */
function plainlyTrained(name: string): RecipeInput {
  const recipe = resolveRecipe(name);
  return {
    ...recipe,
    passes: recipe.passes.map((pass) =>
      pass === recipe.passes.at(-1) ? { ...pass, method: 'qat', options: {} } : pass,
    ),
  };
}

export const LEARNED_TABLES: Record<string, Table> = {
  'two-bits': lowBitTable([
    ['float'],
    untrained('rtn:w2a8'),
    trained('llm-qat:w2a8'),
    trained('paretoq:w2a8'),
    trained('r2q:w2a8'),
    trained('fairy2i:w2a8'),
    trained('paretoq-distill:w2a8'),
    trained('paretoq:w1.58a8'),
    trained('paretoq:w1a8'),
    trained('fairy2i:w1a8'),
  ]),
  'best-two-bits': tableOf({ model: 'fashion-dit', drawing: { count: 5000 } }, [
    ['float'],
    untrained('gptq:w2a8'),
    untrained('paretoq-long:w2a8'),
  ]),
  'learned-low-bit': lowBitTable([
    ['float'],
    untrained('rtn:w3a8'),
    trained('paretoq:w3a8'),
    trained('dl-qat:w3a8'),
    trained('qa-blora:w3a8', "QA-LoRA's rows of 32", {
      ...varied('qa-blora:w3a8', 'affine', { tileRows: 1 }),
      groupSize: 32,
    }),
    trained('qa-blora:w3a8'),
    trained('q-blora:w3a8', 'no pooling (QLoRA)', varied('q-blora:w3a8', 'q-blora', { pooling: 1 })),
    trained('q-blora:w3a8'),
    untrained('rtn:w4a4'),
    trained('llm-qat:w4a4'),
    trained('saq:w4a4', 'no nudge', plainlyTrained('saq:w4a4')),
    trained('saq:w4a4'),
    trained('qvgen:w4a4', 'no branch', plainlyTrained('qvgen:w4a4')),
    trained('qvgen:w4a4'),
  ]),
};
