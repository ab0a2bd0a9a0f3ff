import { type RecipeInput, resolveRecipe } from '../../quant/recipes/recipe.js';
import { varied } from './recipes.js';
import { type Line, LOW_BIT_TRAINING, lowBitTable, type Table } from './table.js';

function line(name: string, remark = '', trial: Line[1] = {}): Line {
  return [`\`${name}\`${remark}`, { recipe: name, ...trial }];
}

function without(given: string | RecipeInput, ...methods: string[]): RecipeInput {
  const recipe = resolveRecipe(given);
  return { ...recipe, passes: recipe.passes.filter(({ method }) => !methods.includes(method)) };
}

/** `rtn` alone also rounds the ends of the network, and gives modulation layers 4-bit inputs. */
const RTN_W4A4 = line('rtn:w4a4', ', on the same layers', {
  recipe: { ...resolveRecipe('nvfp4:w4a4'), passes: [{ method: 'rtn' }] },
});

function smoothQuant(): RecipeInput {
  const recipe = resolveRecipe('reassembly:w4a4');
  return {
    ...recipe,
    passes: recipe.passes.with(0, { ...recipe.passes[0], method: 'smoothing', options: { parts: 5 } }),
  };
}

function routedAt(weightBits: number): Line {
  return line('mobiquant:w3a8', `, run at ${weightBits} bits`, { making: LOW_BIT_TRAINING, drawing: { weightBits } });
}

const UNCLIPPED = varied('qoq:w4a8', 'qoq', { clips: 0 });

export const BLOCK_TABLES: Record<string, Table> = {
  fp4: lowBitTable([
    RTN_W4A4,
    line('mxfp4:w4a4'),
    line('nvfp4:w4a4'),
    line('four-over-six:w4a4'),
    line('fp4-smoothing:w4a4'),
  ]),
  qoq: lowBitTable([
    line('rtn:w4a8'),
    line('qoq:w4a8', ', its groups alone', { recipe: without(UNCLIPPED, 'qoq-inputs', 'reorder', 'kv') }),
    line('qoq:w4a8', ', without `kv`', { recipe: without('qoq:w4a8', 'kv') }),
    line('qoq:w4a8'),
  ]),
  qllm: lowBitTable([
    RTN_W4A4,
    line('affine:w4a4', ', a grid for each output', { recipe: without('reassembly:w4a4', 'reassembly') }),
    line('smoothing:w4a4', ', on that grid', { recipe: smoothQuant() }),
    line('reassembly:w4a4'),
    line('qllm:w4a4', '', { making: LOW_BIT_TRAINING }),
  ]),
  mobiquant: lowBitTable([
    ...[2, 3, 4].map((bits) => line(`rtn:w${bits}a8`)),
    ...[3, 4].map((weightBits) => line('slices:w3a8', `, run at ${weightBits} bits`, { drawing: { weightBits } })),
    ...[2, 3, 4].map(routedAt),
  ]),
};
