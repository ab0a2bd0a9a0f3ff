// Other arrangements of a file's tensors, and other names for them. Nothing is read until a result is.
import { byteLength, DTYPE_BITS, rowsOf, type StoredTensor } from './stored-tensor.js';
import { toRowMajor } from './strided.js';

export type Tensors = ReadonlyMap<string, StoredTensor>;

/** Those whose names start with `prefix`, without it. */
export function under(tensors: Tensors, prefix: string): Map<string, StoredTensor> {
  return new Map(
    [...tensors].flatMap(([name, tensor]) => (name.startsWith(prefix) ? [[name.slice(prefix.length), tensor]] : [])),
  );
}

/** Each tensor under a new name, or as any number of named tensors. */
export function remapped(
  tensors: Tensors,
  map: (name: string, tensor: StoredTensor) => string | readonly (readonly [string, StoredTensor])[],
): Map<string, StoredTensor> {
  return new Map(
    [...tensors].flatMap(([name, tensor]) => {
      const mapped = map(name, tensor);
      return typeof mapped === 'string' ? [[mapped, tensor] as const] : mapped;
    }),
  );
}

/** The name with the first of the rules that matches it applied, if any does. */
export function rewritten(name: string, rules: readonly (readonly [RegExp, string])[]): string {
  const rule = rules.find(([pattern]) => pattern.test(name));
  return rule ? name.replace(...rule) : name;
}

/** Runs of these many rows, in turn. Undefined unless they are all of its rows. */
export function splitRows(tensor: StoredTensor, counts: readonly number[]): StoredTensor[] | undefined {
  const starts = counts.map((_, at) => counts.slice(0, at).reduce((sum, count) => sum + count, 0));
  const fits = counts.every((count) => Number.isInteger(count) && count > 0);
  if (!fits || (starts.at(-1) ?? 0) + (counts.at(-1) ?? 0) !== tensor.shape[0]) return undefined;
  return counts.map((count, at) => rowsOf(tensor, starts[at], count));
}

/** The later half of the rows, and then the earlier. */
export function withHalvesSwapped(tensor: StoredTensor): StoredTensor {
  const { dtype, shape, encoding } = tensor;
  const bytes = (): Uint8Array => {
    const [own, middle] = [tensor.bytes(), Math.floor(byteLength(tensor) / 2)];
    const earlier = own.slice(0, middle);
    own.copyWithin(0, middle).set(earlier, own.length - middle);
    return own;
  };
  return { dtype, shape, encoding, bytes };
}

/** Anything but a matrix is left as it is, for the network to refuse. */
export function transposedMatrix(tensor: StoredTensor): StoredTensor {
  if (tensor.shape.length !== 2) return tensor;
  const [{ dtype, encoding }, shape] = [tensor, tensor.shape.toReversed()];
  return {
    dtype,
    shape,
    encoding,
    bytes: () => toRowMajor(tensor.bytes(), DTYPE_BITS[dtype] / 8, shape, [1, shape[0]]),
  };
}

/** How many numbered modules there are under `prefix`, such as `blocks.`. */
export function countUnder(tensors: Tensors, prefix: string): number {
  const numbers = [...under(tensors, prefix).keys()].map((name) => Number.parseInt(name, 10));
  return new Set(numbers.filter(Number.isInteger)).size;
}
