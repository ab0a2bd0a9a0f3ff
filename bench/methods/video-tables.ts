import { type RecipeInput, resolveRecipe } from '../../quant/recipes/recipe.js';
import { paperQvd, varied } from './recipes.js';
import { LOW_BIT_TRAINING, type Row, type Table } from './table.js';
import type { Trial } from './trial.js';

const FLOAT: Trial = { model: 'fashion-video', drawing: { count: 50 } };
/** A clip has 196 tokens where an image of `fashion-dit` has 49, so a quarter of the samples are as much data. */
const TRAINING = { ...LOW_BIT_TRAINING, batch: 4 };
/** QVD calibrates on a single clip. The default of 64 takes a minute for each of these rows. */
const CALIBRATION = { trajectories: 8 };

function row(bits: string, label: string, recipe: RecipeInput): Row {
  return { cells: [bits.toUpperCase(), label], trial: { ...FLOAT, recipe: { ...recipe, calibration: CALIBRATION } } };
}

function method(bits: string, name: string, changes: Partial<RecipeInput> = {}): Row {
  return row(bits, `\`${name}\``, { ...resolveRecipe(`${name}:${bits}`), ...changes });
}

function qvdAblation(bits: string): Row[] {
  return [
    row(bits, 'uniform (baseline)', varied(`timestep-groups:${bits}`, 'timestep-groups', { groups: 1 })),
    row(bits, '`hidi-tq`, as in its paper', paperQvd(`hidi-tq:${bits}`)),
    method(bits, 'scri'),
    row(bits, '`qvd`, as in its paper', paperQvd(`qvd:${bits}`)),
    method(bits, 'qvd'),
  ];
}

/** `qvgen` has another grid than `rtn` and spares the network's ends, so its start shows what the training adds. */
function trained(bits: string): Row[] {
  const qvgen = resolveRecipe(`qvgen:${bits}`);
  return [
    method(bits, 'rtn'),
    method(bits, 'efficientdm', { training: TRAINING }),
    row(bits, '`qvgen`, untrained', { ...qvgen, passes: qvgen.passes.slice(0, -1) }),
    method(bits, 'qvgen', { training: TRAINING }),
  ];
}

export const VIDEO_TABLES: Record<string, Table> = {
  video: {
    headings: ['Bits', 'Recipe'],
    reference: FLOAT,
    rows: [
      { cells: ['', 'float'], trial: FLOAT },
      ...['w8a8', 'w6a6'].flatMap(qvdAblation),
      row('w4a8', 'plain', resolveRecipe('w4a8')),
      ...['w4a4', 'w3a3'].flatMap(trained),
    ],
  },
};
