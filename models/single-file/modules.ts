// Renames a transformer's modules by a table, where its authors fuse some that diffusers keeps apart.
import { remapped, splitRows, type Tensors, withHalvesSwapped } from '../../formats/weights/views.js';
import { sumOf } from '../../tensor/values.js';

export interface ModuleParts {
  /** In diffusers, in the order of their rows. */
  readonly names: readonly string[];
  /** Their shares of the rows, where those are not equal. */
  readonly shares?: readonly number[];
  /** Whether diffusers has the later half of the rows first: a scale before a shift. */
  readonly swapsHalves?: boolean;
}

/** By the authors' name, in which `#` stands for a block's number. */
export type ModuleTable = Readonly<Record<string, string | ModuleParts>>;

/** What diffusers makes of a module such as `double_blocks.3.img_attn.qkv`. Undefined if the table lacks it. */
export function diffusersModules(table: ModuleTable, module: string): ModuleParts | undefined {
  const [, list, number, rest] = /^(\w+)\.(\d+)\.(.+)$/.exec(module) ?? [];
  const key = [module, `${list}.#.${rest}`].find((name) => Object.hasOwn(table, name));
  if (key === undefined) return undefined;
  const parts = typeof table[key] === 'string' ? { names: [table[key]] } : table[key];
  return { ...parts, names: parts.names.map((name) => name.replace('#', number)) };
}

/** The entries of every block in a list. */
export function blockTable(from: string, to: string, table: ModuleTable): ModuleTable {
  const within = (name: string): string => `${to}.#.${name}`;
  return Object.fromEntries(
    Object.entries(table).map(([name, parts]) => [
      `${from}.#.${name}`,
      typeof parts === 'string' ? within(parts) : { ...parts, names: parts.names.map(within) },
    ]),
  );
}

export function withModulesRenamed(table: ModuleTable, tensors: Tensors): Tensors {
  return remapped(tensors, (key, tensor) => {
    const [, module = '', kind] = /^(.*)\.(weight|scale|bias)$/.exec(key) ?? [];
    const parts = diffusersModules(table, module);
    if (!parts) return key;
    const { names, shares = names.map(() => 1), swapsHalves } = parts;
    const counts = shares.map((share) => (share * tensor.shape[0]) / sumOf(shares, Number));
    const pieces = names.length > 1 ? splitRows(tensor, counts) : [swapsHalves ? withHalvesSwapped(tensor) : tensor];
    return pieces?.map((piece, at) => [`${names[at]}.${kind === 'bias' ? kind : 'weight'}`, piece] as const) ?? key;
  });
}
