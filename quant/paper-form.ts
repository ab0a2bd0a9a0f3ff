import { z } from 'zod';

/**
 * The options of a method that has the paper's form beside a better default. A recipe that sets any of `papersOwn`
 * gets `paper` unless it says otherwise. Those that release 0.1 saved set them all, and so keep their meaning.
 */
export function withPaperForm<Schema extends z.ZodObject>(
  schema: Schema,
  paper: Partial<z.input<Schema>>,
  papersOwn: readonly (keyof z.input<Schema> & string)[],
): z.ZodType<z.output<Schema>> {
  const asksForPaper = (given: unknown): given is object =>
    typeof given === 'object' && given !== null && papersOwn.some((key) => key in given);
  return z.preprocess((given) => (asksForPaper(given) ? { ...paper, ...given } : given), schema);
}
