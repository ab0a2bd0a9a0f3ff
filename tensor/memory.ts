import { native } from '../kernels/runtime.js';

const CACHE_LINE = 64;
const HUGE_PAGE = 2 ** 21;
/** Pages that were given back must be zeroed on their next use, which smaller blocks do not repay. */
const WORTH_DISCARDING = 2 ** 24;
/** Memory that is finished with is not used again, so far smaller arrays repay giving it back. */
const SMALLEST_DISCARDED = 2 ** 20;

/** Cache-line-aligned memory: `bytes` usable bytes from `offset` on. */
interface Block {
  readonly buffer: ArrayBuffer;
  readonly offset: number;
  readonly bytes: number;
}

interface ArrayType<Values> {
  readonly BYTES_PER_ELEMENT: number;
  new (buffer: ArrayBuffer, offset: number, length: number): Values;
}

interface Holder {
  readonly data: ArrayBufferView;
}

const freeBlocks = new Map<number, Block[]>();
const scopes: Block[][] = [];
/** Memory that is needed beyond its scope. `block` is set once no scope has it any more. */
const retained = new Map<ArrayBufferLike, { claims: number; block?: Block }>();

/** A large block's first `hugePages` are huge ones, which take their whole size in memory once touched. */
function newBlock(bytes: number, hugePages: number): Block {
  const [alignment, hugeBytes] = [hugePages > 0 ? HUGE_PAGE : CACHE_LINE, hugePages * HUGE_PAGE];
  const buffer = new ArrayBuffer(Math.max(bytes, hugeBytes) + alignment);
  return { buffer, offset: native().alignMemory({ alignment, hugeBytes }, new Uint8Array(buffer)), bytes };
}

/** Four sizes to an octave: few enough that blocks are reused, close enough that little is wasted. */
function sizeClass(bytes: number): number {
  const step = 256 << (32 - Math.clz32(bytes / 2048));
  return Math.ceil(bytes / step) * step;
}

function recycle(block: Block): void {
  const [claim, list] = [retained.get(block.buffer), freeBlocks.get(block.bytes)];
  if (claim) claim.block = block;
  else if (list) list.push(block);
  else freeBlocks.set(block.bytes, [block]);
}

/** Zeroed, aligned memory that the garbage collector owns. */
export function allocateLasting<Values>(type: ArrayType<Values>, length: number): Values {
  const bytes = length * type.BYTES_PER_ELEMENT;
  const { buffer, offset } = newBlock(bytes, Math.floor(bytes / HUGE_PAGE));
  return new type(buffer, offset, length);
}

let isGrowing = false;

/**
 * Runs work whose tensors grow as it goes, such as a decoder's. A large tensor may then take an idle block of up to
 * twice its size, and a new large block frees the smaller idle ones. So the first run holds little more than it uses,
 * and later runs fit in the same few blocks, whose pages need not be zeroed again.
 */
export function growing<Result>(body: () => Result): Result {
  const outer = isGrowing;
  isGrowing = true;
  try {
    return body();
  } finally {
    isGrowing = outer;
  }
}

function dropIdleBlocks(isUnwanted: (bytes: number) => boolean): void {
  for (const [bytes, blocks] of freeBlocks) {
    if (!isUnwanted(bytes)) continue;
    for (const { buffer } of blocks) discardPages({ data: new Uint8Array(buffer) });
    freeBlocks.delete(bytes);
  }
}

function idleBlock(bytes: number): Block | undefined {
  // The block freed last is the likeliest to be in cache.
  const exact = freeBlocks.get(bytes)?.pop();
  if (exact || !isGrowing || bytes < WORTH_DISCARDING) return exact;
  for (let size = sizeClass(bytes + 1); size <= 2 * bytes; size = sizeClass(size + 1)) {
    const larger = freeBlocks.get(size)?.pop();
    if (larger) return larger;
  }
  dropIdleBlocks((size) => size >= WORTH_DISCARDING && size < bytes);
  return undefined;
}

/** For a large array that is about to be filled: huge pages take far fewer faults. */
export function withHugePages<Values extends ArrayBufferView>(values: Values): Values {
  const { buffer, byteLength } = values;
  const hugeBytes = (Math.floor(byteLength / HUGE_PAGE) - 1) * HUGE_PAGE;
  if (hugeBytes > 0) native().alignMemory({ alignment: HUGE_PAGE, hugeBytes }, new Uint8Array(buffer));
  return values;
}

/** Aligned memory with any contents. Inside a `scope` it is borrowed until the scope ends. */
export function allocate<Values>(type: ArrayType<Values>, length: number): Values {
  const borrowed = scopes.at(-1);
  if (!borrowed) return allocateLasting(type, length);
  const bytes = sizeClass(length * type.BYTES_PER_ELEMENT);
  const block = idleBlock(bytes) ?? newBlock(bytes, Math.round(bytes / HUGE_PAGE));
  borrowed.push(block);
  return new type(block.buffer, block.offset, length);
}

function holds(value: unknown, block: Block): boolean {
  if (Array.isArray(value)) return value.some((item) => holds(item, block));
  return (value as Partial<Holder> | undefined)?.data?.buffer === block.buffer;
}

/**
 * Runs `body` and takes back the memory it allocated, except that of the tensor or tensors it returns. Those pass to
 * the enclosing scope, or to the garbage collector if there is none. `body` must be synchronous.
 */
export function scope<Result>(body: () => Result): Result {
  const borrowed: Block[] = [];
  let result: Result | undefined;
  scopes.push(borrowed);
  try {
    result = body();
    return result;
  } finally {
    scopes.pop();
    for (const block of borrowed) {
      if (holds(result, block)) scopes.at(-1)?.push(block);
      else recycle(block);
    }
  }
}

/** Runs `body` so that its results belong to the garbage collector, and outlive the scopes that are open. */
export function outsideScopes<Result>(body: () => Result): Result {
  const open = scopes.splice(0);
  try {
    return body();
  } finally {
    scopes.push(...open);
  }
}

/** Returns a tensor's memory early, if the current scope owns it. No view of that memory may be used afterwards. */
export function release(tensor: Holder): void {
  detach(tensor)();
}

/** Likewise, whichever open scope owns it. */
export function releaseFromAnyScope({ data }: Holder): void {
  for (const borrowed of scopes) {
    const index = borrowed.findIndex((block) => block.buffer === data.buffer);
    if (index >= 0) recycle(borrowed.splice(index, 1)[0]);
  }
}

/** Takes a tensor's memory from the current scope. It goes back to the pool when the result is called, or else to the garbage collector. */
export function detach(tensor: Holder): () => void {
  const borrowed = scopes.at(-1) ?? [];
  const index = borrowed.findLastIndex((block) => block.buffer === tensor.data.buffer);
  const blocks = index < 0 ? [] : borrowed.splice(index, 1);
  return () => {
    for (const block of blocks.splice(0)) recycle(block);
  };
}

/** Keeps memory out of the pool, whatever its scope does, until `relinquish` has been called as often. */
export function retain({ buffer }: ArrayBufferView): void {
  const claim = retained.get(buffer);
  if (claim) claim.claims++;
  else retained.set(buffer, { claims: 1 });
}

export function relinquish({ buffer }: ArrayBufferView): void {
  const claim = retained.get(buffer);
  if (!claim || --claim.claims > 0) return;
  retained.delete(buffer);
  if (claim.block) recycle(claim.block);
}

/** Whether retained memory has outlived its scope, so that the code which made it can no longer read it. */
export function hasOutlivedScope({ buffer }: ArrayBufferView): boolean {
  return retained.get(buffer)?.block !== undefined;
}

export type Chain = typeof chain;

let diversion: Chain | undefined;

/** Runs `body` with its outermost calls of `chain` going to `other`. */
export function divertingChains<Result>(other: Chain | undefined, body: () => Result): Result {
  const outer = diversion;
  diversion = other;
  try {
    return body();
  } finally {
    diversion = outer;
  }
}

/**
 * Passes a tensor through each item's `step` in turn, holding only the latest result. `first` stays the caller's. A
 * step over an array of blocks must hand on nothing but its result, since calibration skips those that it has seen.
 */
export function chain<Value extends Holder, Item>(
  first: Value,
  items: Iterable<Item>,
  step: (value: Value, item: Item) => Value,
): Value {
  const other = diversion;
  if (other) return divertingChains(undefined, () => other(first, items, step));
  let value = first;
  for (const item of items) {
    const previous = value;
    value = scope(() => step(previous, item));
    if (previous.data.buffer !== first.data.buffer && previous.data.buffer !== value.data.buffer) release(previous);
  }
  return value;
}

/** Gives the pages of a large array back to the system. It stays usable, with any contents. */
export function discardPages({ data: { buffer, byteOffset, byteLength } }: Holder): void {
  if (byteLength >= SMALLEST_DISCARDED)
    native().discardMemory({ length: byteLength }, new Uint8Array(buffer, byteOffset, byteLength));
}

/** Frees the idle blocks. Call it when the work changes shape. */
export function dropIdleMemory(): void {
  dropIdleBlocks(() => true);
}

/** Likewise if they take more than `most` bytes, for work that changes shape too often to do it each time. */
export function limitIdleMemory(most: number): void {
  let idle = 0;
  for (const [bytes, { length }] of freeBlocks) idle += bytes * length;
  if (idle > most) dropIdleMemory();
}
