// The plot of quality against bits per weight, from the rows that have been run.
import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import { readJson } from '../../formats/files.js';
import { methodOf, resolveRecipe } from '../../quant/recipes/recipe.js';
import { FLOAT_BITS } from '../../quant/recipes/schema.js';
import { type BitsPoint, bitsPlot, type Panel } from './bits-plot.js';
import { closenessOf } from './closeness.js';
import type { Row, Table } from './table.js';
import { type Made, pathsOf } from './trial.js';

/** Activations of up to this many bits get a panel of their own. */
const NARROW_BITS = 4;

interface Point extends BitsPoint {
  readonly model: string;
  readonly activationBits: number;
}

async function pointOf({ cells, trial }: Row, { reference }: Table): Promise<Point | undefined> {
  const recipe = trial.recipe && resolveRecipe(trial.recipe);
  if (!recipe || recipe.weightBits === FLOAT_BITS) return undefined;
  const name = cells.join(' ').replaceAll('`', '').trim();
  if (![trial, reference].every((each) => existsSync(pathsOf(each).drawn))) {
    console.error(`The plot lacks ${name}, which has not been run`);
    return undefined;
  }
  return {
    name,
    model: basename(trial.model),
    activationBits: recipe.activationBits,
    // To the digits of the tables, so that no point is the best by a difference that they do not show.
    bitsPerWeight: Number((readJson(pathsOf(trial).made) as Made).bitsPerWeight.toFixed(2)),
    psnr: Number((await closenessOf(trial, reference)).psnr.toFixed(1)),
    trained: recipe.passes.some((pass) => methodOf(pass).kind === 'network'),
  };
}

function panelsOf(model: string, all: readonly Point[]): Panel[] {
  return [false, true].flatMap((narrow) => {
    const points = all.filter((point) => point.model === model && point.activationBits <= NARROW_BITS === narrow);
    const widths = [...new Set(points.map(({ activationBits }) => activationBits))].sort((a, b) => b - a);
    return points.length > 0 ? { heading: `${model}, activations of ${widths.join(' or ')} bits`, points } : [];
  });
}

/** An SVG file, or undefined if no row has been run. A row that several tables share is drawn once. */
export async function plotTables(tables: readonly Table[]): Promise<string | undefined> {
  const [seen, points]: [Set<string>, Point[]] = [new Set(), []];
  for (const table of tables.filter(({ plotted }) => plotted)) {
    for (const row of table.rows) {
      const { drawn } = pathsOf(row.trial);
      const point = seen.has(drawn) ? undefined : await pointOf(row, table);
      seen.add(drawn);
      if (point) points.push(point);
    }
  }
  const models = [...new Set(points.map(({ model }) => model))];
  return points.length > 0 ? bitsPlot(models.flatMap((model) => panelsOf(model, points))) : undefined;
}
