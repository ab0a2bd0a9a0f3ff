// Renames a transformer's modules by a table, where its authors fuse some that diffusers keeps apart.
import type { StoredTensor } from '../../formats/weights/stored-tensor.js';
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

/** Likewise for a name whose dots have become underscores, as in kohya's LoRAs. */
export function underscoredModule(table: ModuleTable, module: string): ModuleParts | undefined {
  const [, list, number, rest] = /^(\D+)_(\d+)_(.+)$/.exec(module) ?? [];
  const key = Object.keys(table).find((name) => [module, `${list}_#_${rest}`].includes(name.replaceAll('.', '_')));
  return key === undefined ? undefined : diffusersModules(table, key.replace('#', number));
}

/** A tensor's rows for each of the parts. Undefined if they do not divide so. */
export function splitModule(parts: ModuleParts, tensor: StoredTensor): StoredTensor[] | undefined {
  const { names, shares = names.map(() => 1), swapsHalves } = parts;
  const counts = shares.map((share) => (share * tensor.shape[0]) / sumOf(shares, Number));
  return names.length > 1 ? splitRows(tensor, counts) : [swapsHalves ? withHalvesSwapped(tensor) : tensor];
}

export function withModulesRenamed(table: ModuleTable, tensors: Tensors): Tensors {
  return remapped(tensors, (key, tensor) => {
    const [, module = '', kind] = /^(.*)\.(weight|scale|bias)$/.exec(key) ?? [];
    const parts = diffusersModules(table, module);
    if (!parts) return key;
    const ending = kind === 'bias' ? kind : 'weight';
    return splitModule(parts, tensor)?.map((piece, at) => [`${parts.names[at]}.${ending}`, piece] as const) ?? key;
  });
}
