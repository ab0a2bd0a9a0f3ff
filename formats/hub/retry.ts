import { setTimeout as sleep } from 'node:timers/promises';
import { UserError } from '../../errors.js';

/** A failure that may pass: no connection, a busy server, a broken transfer. The message is only the cause. */
export class TransientError extends UserError {
  constructor(
    cause: string,
    /** How long the server asked to be left alone. */
    readonly waitSeconds?: number,
  ) {
    super(cause);
  }
}

export interface RetryOptions {
  /** How many failures in a row end it. */
  readonly attempts: number;
  readonly signal: AbortSignal;
  /** A count that starts the attempts anew each time that it passes its record. */
  readonly progress?: () => number;
  readonly onWait?: (seconds: number) => void;
}

const FIRST_DELAY_SECONDS = 0.2;
const LONGEST_WAIT_SECONDS = 3600;

/** The Hub's `RateLimit` header reads like `"api";r=0;t=55`: no requests remain, for 55 seconds. */
export function requestedWait(status: number, headers: Headers): number | undefined {
  const spent = (headers.get('RateLimit') ?? '').split(',').filter((limit) => /;\s*r\s*=\s*0+\s*(;|$)/.test(limit));
  const resets = spent.flatMap((limit) => /;\s*t\s*=\s*(\d+)/.exec(limit)?.[1] ?? []).map(Number);
  // The time is rounded down to a second.
  if (status === 429 && resets.length > 0) return Math.max(...resets) + 1;
  const after = headers.get('Retry-After') ?? '';
  const seconds = /^\d+$/.test(after) ? Number(after) : Math.ceil((Date.parse(after) - Date.now()) / 1000);
  return seconds > 0 ? seconds : undefined;
}

export async function pause(seconds: number, signal: AbortSignal): Promise<void> {
  await sleep(1000 * seconds, undefined, { signal }).catch(() => signal.throwIfAborted());
}

export async function retrying<T>(action: () => Promise<T>, options: RetryOptions): Promise<T> {
  const { attempts, signal, progress = () => 0, onWait } = options;
  let record = progress();
  for (let failures = 1; ; failures++) {
    try {
      return await action();
    } catch (error) {
      signal.throwIfAborted();
      if (!(error instanceof TransientError)) throw error;
      if (progress() > record) [record, failures] = [progress(), 1];
      const { waitSeconds } = error;
      if (failures >= attempts || (waitSeconds ?? 0) > LONGEST_WAIT_SECONDS) throw error;
      if (waitSeconds) onWait?.(waitSeconds);
      await pause(waitSeconds ?? FIRST_DELAY_SECONDS * 2 ** (failures - 1), signal);
    }
  }
}
