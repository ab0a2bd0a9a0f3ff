import { UserError } from '../errors.js';

/** Undefined where `action` throws a UserError, as it does for a missing or damaged file. */
export function unlessRefused<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    if (error instanceof UserError) return undefined;
    throw error;
  }
}
