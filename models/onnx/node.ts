import { UserError } from '../../errors.js';
import type { OnnxAttribute, OnnxNode } from '../../formats/onnx.js';
import type { Dtype, StoredTensor } from '../../formats/weights/stored-tensor.js';
import type { Value } from './value.js';

/** Turns a node's inputs into its outputs. An optional input that is left out is undefined. */
export type Lowering = (...inputs: Value[]) => Value | Value[];

/** Reads a node's attributes when the model is loaded, so that what is not supported is refused then. */
export type Operator = (node: NodeReader) => Lowering;

export function isInteger(dtype: Dtype | undefined): boolean {
  return dtype !== undefined && /^(I|U|BOOL)/.test(dtype);
}

/** A node's attributes. It remembers which were read: any other is one that we would silently get wrong. */
export class NodeReader {
  private readonly unread: Set<string>;

  constructor(
    readonly node: OnnxNode,
    readonly opset: number,
    private readonly types: ReadonlyMap<string, Dtype | undefined>,
    private readonly origin: string,
  ) {
    this.unread = new Set(Object.keys(node.attributes));
  }

  get inputType(): Dtype | undefined {
    return this.types.get(this.node.inputs[0]);
  }

  get outputType(): Dtype | undefined {
    return this.types.get(this.node.outputs[0]);
  }

  refuse(problem: string): never {
    const { opType, name, outputs } = this.node;
    throw new UserError(`${this.origin}: ${opType} node ${JSON.stringify(name || outputs[0])}: ${problem}`);
  }

  private read(name: string, ...types: OnnxAttribute['type'][]): unknown {
    this.unread.delete(name);
    const attribute = this.node.attributes[name];
    if (attribute && !types.includes(attribute.type)) this.refuse(`${name} must be of type ${types[0]}`);
    return attribute?.value;
  }

  /** Required if there is no fallback. */
  number(name: string, fallback?: number): number {
    return (this.read(name, 'int', 'float') as number | undefined) ?? fallback ?? this.refuse(`${name} is missing`);
  }

  list(name: string): number[] | undefined {
    return this.read(name, 'ints', 'floats') as number[] | undefined;
  }

  text(name: string): string | undefined {
    return this.read(name, 'string') as string | undefined;
  }

  tensor(name: string): StoredTensor | undefined {
    return this.read(name, 'tensor') as StoredTensor | undefined;
  }

  /** The first choice is the default. */
  choice<const Choice extends string | number>(name: string, choices: readonly Choice[]): Choice {
    const value = (this.read(name, 'string', 'int') ?? choices[0]) as Choice;
    if (choices.includes(value)) return value;
    return this.refuse(`${name} ${JSON.stringify(value)} is not supported, only ${choices.join(', ')}`);
  }

  /** For attributes that cannot change the result of inference in float32. */
  ignore(...names: string[]): void {
    for (const name of names) this.unread.delete(name);
  }

  finish(): void {
    for (const name of this.unread) this.refuse(`the attribute ${name} is not supported`);
  }
}
