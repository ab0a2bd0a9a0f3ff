// Lets a listener follow the operators of a forward pass. An operator that is built from others is reported once.

/** Each operator adds its own name and arguments here, from its own file. */
// biome-ignore lint/suspicious/noEmptyInterface: it is filled by declaration merging
export interface Operations {}

export type Operation = { [Op in keyof Operations]: { op: Op } & Operations[Op] }[keyof Operations];

/** The class reports its own views, so this file learns of it as it does of any operator. */
type Tensor = Operations['reshape']['x'];

export type OperationOf<Op> = Extract<Operation, { op: Op }>;

/** Called as each operator returns. Tensors are told apart by identity, and their memory may be reused afterwards. */
export type Listener = (operation: Operation, result: Tensor) => void;

/** An operator checks this first, and calls itself through `record` if it is set. */
export let listener: Listener | undefined;

export function listening<Result>(next: Listener | undefined, body: () => Result): Result {
  const previous = listener;
  listener = next;
  try {
    return body();
  } finally {
    listener = previous;
  }
}

export function record<Result extends Tensor | undefined>(operation: Operation, compute: () => Result): Result {
  const current = listener;
  return listening(undefined, () => {
    const result = compute();
    if (result) current?.(operation, result);
    return result;
  });
}
