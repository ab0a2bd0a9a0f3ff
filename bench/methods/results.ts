// The measured tables, as CSV files in bench/results/.
import { existsSync } from 'node:fs';
import { formatCsv } from '../../formats/csv.js';
import { writeFileAtomic } from '../../formats/files.js';
import { readText } from '../../formats/text.js';
import { packagePath } from '../../paths.js';
import type { Row, Table } from './table.js';

export type Result = Record<string, string>;

function pathOf(name: string): string {
  return packagePath('bench', 'results', `${name}.csv`);
}

/** The cells that name a row, by their headings. */
export function labelsOf({ headings }: Table, { cells }: Row): Result {
  return Object.fromEntries(headings.map((heading, at) => [heading, cells[at].replaceAll('`', '')]));
}

/** No cell of these files holds a line break or a quotation mark. */
export function readResults(name: string): Result[] {
  if (!existsSync(pathOf(name))) return [];
  const [header, ...lines] = readText(pathOf(name))
    .trim()
    .split(/\r?\n/)
    .map((line) => line.split(/,(?=(?:[^"]*"[^"]*")*[^"]*$)/).map((cell) => cell.replaceAll('"', '')));
  return lines.map((cells) => Object.fromEntries(header.map((heading, at) => [heading, cells[at]])));
}

export function resultOf(results: readonly Result[], table: Table, row: Row): Result | undefined {
  const labels = Object.entries(labelsOf(table, row));
  return results.find((result) => labels.every(([heading, label]) => result[heading] === label));
}

/** Gives every result the same columns, which are those that any of them fills. */
export function aligned(results: readonly Result[]): Result[] {
  const columns = [...new Set(results.flatMap(Object.keys))].filter((column) => results.some((each) => each[column]));
  return results.map((result) => Object.fromEntries(columns.map((column) => [column, result[column] ?? ''])));
}

/** A row that is not among the `measured` keeps its earlier figures. */
export function writeResults(name: string, table: Table, measured: readonly Result[]): void {
  const known = [...measured, ...readResults(name)];
  const rows = table.rows.map((row) => resultOf(known, table, row)).filter((result) => result !== undefined);
  writeFileAtomic(pathOf(name), formatCsv(aligned([...measured.filter((each) => !rows.includes(each)), ...rows])));
}
