/** What a program can act on. A code keeps its meaning from release to release, while a message may change. */
export type ErrorCode =
  | 'UNKNOWN_OPTION'
  | 'INVALID_INPUT'
  | 'NOT_FOUND'
  | 'BAD_FILE'
  | 'FILE_SYSTEM'
  | 'NETWORK'
  | 'MISSING_DEPENDENCY'
  | 'NOT_FINITE'
  | 'PIPELINE_CLOSED';

export interface UserErrorDetails extends ErrorOptions {
  readonly code?: ErrorCode;
  readonly path?: string;
}

/**
 * A mistake in what the user gave us. Its message is one line that names the cause and, where there is one, the fix.
 * It names an option by its flag, which the API replaces with the option's own name on the way out.
 */
export class UserError extends Error {
  override readonly name: string = 'UserError';
  readonly code: ErrorCode;
  /** The file or folder that the message begins with, if it is about one. */
  declare readonly path?: string;

  constructor(message?: string, { code = 'INVALID_INPUT', path, ...options }: UserErrorDetails = {}) {
    super(message, options);
    this.code = code;
    if (path !== undefined) this.path = path;
  }
}
