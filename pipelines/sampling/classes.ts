import { UserError } from '../../errors.js';
import { oneLine } from '../../formats/file-errors.js';
import { checkWhole } from '../job.js';
import type { Model } from '../loading/model.js';

const MOST_SUGGESTIONS = 12;

/** The label for a class's number or for any of its names, in any case. */
export function resolveClass({ files, index, denoiser }: Model, wanted: number | string): number {
  const { classes } = denoiser.network;
  if (classes === 0) throw new UserError(`${files.name} has no classes; leave out the class`);
  const inRange = (label: number): number => checkWhole('The class', label, 0, classes - 1);
  if (typeof wanted === 'number' || /^\s*-?[\d.]+\s*$/.test(wanted)) return inRange(Number(wanted));

  const text = wanted.trim().toLowerCase();
  const named = [...index.classNames].flatMap(([label, names]) => names.map((name) => ({ label, name })));
  const labels = [...new Set(named.filter(({ name }) => name.toLowerCase() === text).map(({ label }) => label))];
  if (labels.length === 1) return inRange(labels[0]);
  if (labels.length > 1) throw new UserError(`"${text}" names the classes ${labels.join(' and ')}; give the number`);
  const similar = named.filter(({ name }) => name.toLowerCase().includes(text));
  const offered = (similar.length > 0 ? similar : named).slice(0, MOST_SUGGESTIONS).map(({ name }) => name);
  const names = offered.length > 0 ? `, or a name such as ${offered.join(', ')}` : '';
  throw new UserError(oneLine(`Unknown class "${wanted}"; give a number from 0 to ${classes - 1}${names}`));
}
