/** A mistake in what the user gave us. Its message is one line that names the cause and, where there is one, the fix. */
export class UserError extends Error {
  override readonly name: string = 'UserError';
}
