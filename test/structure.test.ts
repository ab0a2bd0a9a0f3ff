import { readdirSync, readFileSync } from 'node:fs';
import { posix } from 'node:path';
import test from 'ava';
import { packagePath } from '../paths.js';

/** Imports point to the right. */
const FOLDERS = ['cli', 'pipelines', 'eval', 'quant', 'samplers', 'models', 'formats', 'tensor', 'kernels'];
const MOST_LOOSE_FILES = 20;

function sourcesIn(folder: string): string[] {
  return readdirSync(packagePath(folder), { withFileTypes: true }).flatMap((entry) => {
    const path = posix.join(folder, entry.name);
    return entry.isDirectory() ? sourcesIn(path) : path.endsWith('.ts') ? path : [];
  });
}

/** Type imports, re-exports and `import()` count too. */
function importsOf(file: string): string[] {
  const found = readFileSync(packagePath(file), 'utf8').matchAll(/(?:from |import |import\()'(\.[^']+)\.js'/g);
  return [...found].map(([, path]) => `${posix.join(posix.dirname(file), path)}.ts`);
}

const files = ['index.ts', 'errors.ts', 'paths.ts', ...[...FOLDERS, 'bench'].flatMap(sourcesIn)];
const imports = new Map(files.map((file) => [file, importsOf(file)]));
const edges = [...imports].flatMap(([file, targets]) => targets.map((target) => [file, target]));

test('no import cycle', (t) => {
  const [finished, cycles] = [new Set<string>(), [] as string[]];
  const visit = (file: string, path: readonly string[]): void => {
    if (path.includes(file)) cycles.push([...path.slice(path.indexOf(file)), file].join(' > '));
    else if (!finished.has(file)) {
      for (const target of imports.get(file) ?? []) visit(target, [...path, file]);
      finished.add(file);
    }
  };
  for (const file of files) visit(file, []);
  t.true(edges.length > files.length);
  t.deepEqual(cycles, []);
});

test('imports point down the folders', (t) => {
  const order = ['bench', 'cli', 'index.ts', ...FOLDERS.slice(1), 'errors.ts', 'paths.ts'];
  const rank = (file: string): number => order.indexOf(file.split('/')[0]);
  const upward = edges.filter(([file, target]) => !file.startsWith('bench/') && rank(target) < rank(file));
  t.deepEqual(upward, []);
});

test('the layer, its kernels and the saved model reach extensions only through their registry', (t) => {
  const common = /^quant\/(quantization|saved-model|layer\/(quantized-layer|integer-kernel|simulated-kernel))\.ts$/;
  const reached = edges.flatMap(([file, target]) =>
    common.test(file) && target.includes('/extensions/') ? target : [],
  );
  t.deepEqual([...new Set(reached)], ['quant/layer/extensions/registry.ts']);
});

test('no folder but the methods has many loose files', (t) => {
  const folders = files.map((file) => posix.dirname(file));
  const crowded = [...new Set(folders)]
    .filter((folder) => folder !== 'quant/methods')
    .filter((folder) => folders.filter((other) => other === folder).length > MOST_LOOSE_FILES);
  t.deepEqual(crowded, []);
});
