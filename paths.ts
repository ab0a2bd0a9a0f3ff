import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const here = dirname(fileURLToPath(import.meta.url));

// This file runs from the root as source and from dist/ once compiled.
const root = existsSync(join(here, 'package.json')) ? here : dirname(here);

/** The absolute path of a file that ships with the package. */
export function packagePath(...segments: string[]): string {
  return join(root, ...segments);
}
