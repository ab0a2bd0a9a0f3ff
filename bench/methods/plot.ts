// The plot of quality against bits per weight, from the tables in bench/results/.
import { basename } from 'node:path';
import { methodOf, resolveRecipe } from '../../quant/recipes/recipe.js';
import { FLOAT_BITS } from '../../quant/recipes/schema.js';
import { type BitsPoint, bitsPlot, type Panel } from './bits-plot.js';
import { type Result, readResults, resultOf } from './results.js';
import type { Row, Table } from './table.js';

/** Activations of up to this many bits get a panel of their own. */
const NARROW_BITS = 4;

interface Point extends BitsPoint {
  readonly model: string;
  readonly activationBits: number;
}

function pointOf({ trial }: Row, result: Result | undefined): Point[] {
  const recipe = trial.recipe && resolveRecipe(trial.recipe);
  if (!recipe || !result || recipe.weightBits === FLOAT_BITS) return [];
  return [
    {
      name: result.Recipe,
      model: basename(trial.model),
      activationBits: recipe.activationBits,
      bitsPerWeight: Number(result['Bits a weight']),
      psnr: Number(result.PSNR),
      trained: recipe.passes.some((pass) => methodOf(pass).kind === 'network'),
    },
  ];
}

function panelsOf(model: string, all: readonly Point[]): Panel[] {
  return [false, true].flatMap((narrow) => {
    const points = all.filter((point) => point.model === model && point.activationBits <= NARROW_BITS === narrow);
    const widths = [...new Set(points.map(({ activationBits }) => activationBits))].sort((a, b) => b - a);
    return points.length > 0 ? { heading: `${model}, activations of ${widths.join(' or ')} bits`, points } : [];
  });
}

/** An SVG file. A row that several tables share is drawn once. */
export function plotTables(tables: Readonly<Record<string, Table>>): string {
  const all = Object.entries(tables).flatMap(([name, table]) => {
    const results = table.plotted ? readResults(name) : [];
    return table.rows.flatMap((row) => pointOf(row, resultOf(results, table, row)));
  });
  const points = [...new Map(all.map((point) => [point.name, point])).values()];
  const models = [...new Set(points.map(({ model }) => model))];
  return bitsPlot(models.flatMap((model) => panelsOf(model, points)));
}
