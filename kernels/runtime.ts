import { UserError } from '../errors.js';
import { type Addon, loadAddon } from './binding.js';
import { usableCores } from './cores.js';

const MOST_THREADS = 1024;
/** A CPU quota is an average, so a few more threads than cores can help. Many more only cut the work too finely. */
const MOST_THREADS_PER_CORE = 2;

export interface RuntimeSettings {
  readonly isa: string;
  readonly threads: number;
}

let addon: Addon | undefined;
let settings: RuntimeSettings | undefined;

function loaded(): Addon {
  addon ??= loadAddon();
  return addon;
}

/** The instruction sets that this CPU can run, slowest first. */
export function instructionSets(): string[] {
  return loaded().instructionSets();
}

/** Gives memory that has been freed back to the system. */
export function trimHeap(): void {
  loaded().trimHeap();
}

/**
 * Sets how the kernels run from now on. What is left out returns to its default. Results depend on neither.
 * Each JavaScript thread has its own settings and its own pool, which ends with it.
 */
export function configure(wanted: Partial<RuntimeSettings> = {}): RuntimeSettings {
  const available = instructionSets();
  const cores = usableCores();
  const isa = wanted.isa ?? (process.env.DIFFQUANT_ISA || available[available.length - 1]);
  const threads = wanted.threads ?? Number(process.env.DIFFQUANT_THREADS || cores);
  if (!available.includes(isa)) {
    throw new UserError(`DIFFQUANT_ISA is "${isa}", but this CPU runs only ${available.join(', ')}.`);
  }
  if (!Number.isInteger(threads) || threads < 1 || threads > MOST_THREADS) {
    throw new UserError(`The thread count must be a whole number from 1 to ${MOST_THREADS}, not ${threads}.`);
  }
  loaded().configure({ isa: available.indexOf(isa), threads: Math.min(threads, MOST_THREADS_PER_CORE * cores) });
  settings = { isa, threads };
  return settings;
}

export function currentSettings(): RuntimeSettings {
  return settings ?? configure();
}

/** The addon, loaded on first use so that jobs without kernels do not need it. */
export function native(): Addon {
  currentSettings();
  return loaded();
}
