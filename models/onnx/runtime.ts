// The optional package onnxruntime-node, with the little of its types that is used here.

// Not a literal in the import, so that the project compiles where the package is absent.
const PACKAGE: string = 'onnxruntime-node';

export interface RuntimeTensor {
  readonly data: unknown;
  readonly dims: readonly number[];
}

export interface Session {
  run(feeds: Record<string, RuntimeTensor>, outputs: readonly string[]): Promise<Record<string, RuntimeTensor>>;
  release(): Promise<void>;
}

export interface Runtime {
  readonly InferenceSession: { create(path: string, options: object): Promise<Session> };
  readonly Tensor: new (data: ArrayBufferView, dims: readonly number[]) => RuntimeTensor;
}

/** Undefined where the package is not installed, or has no binary for this platform. */
export function importRuntime(): Promise<Runtime | undefined> {
  return import(PACKAGE).catch(() => undefined);
}
