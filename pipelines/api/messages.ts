// What passes between a pipeline and its thread. One request is under way at a time, so none needs a number.
import { UserError, type UserErrorDetails } from '../../errors.js';
import type { Progress } from '../job.js';
import type { PipelineGenerateOptions, PipelineOptions } from './pipeline-types.js';

export type Request =
  | { readonly kind: 'load'; readonly options: PipelineOptions }
  | { readonly kind: 'generate'; readonly options: PipelineGenerateOptions };

export type Order = Request | { readonly kind: 'abort' | 'close' };

/** Cloning an error keeps its message and its stack, but neither a class of ours nor its properties. */
interface SentError {
  readonly error: Error;
  readonly details: UserErrorDetails;
  readonly isUserError: boolean;
}

export type Reply =
  | { readonly kind: 'progress'; readonly progress: Progress }
  | { readonly kind: 'done'; readonly result: unknown }
  | ({ readonly kind: 'failed' } & SentError);

export function sendableError(thrown: unknown): SentError {
  const error = thrown instanceof Error && !(thrown instanceof DOMException) ? thrown : new Error(String(thrown));
  const { code, path } = error as UserErrorDetails;
  return { error, details: { ...(code && { code }), ...(path && { path }) }, isUserError: error instanceof UserError };
}

export function receivedError({ error, details, isUserError }: SentError): Error {
  return isUserError ? new UserError(error.message, details) : Object.assign(error, details);
}
