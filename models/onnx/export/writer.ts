import { createHash } from 'node:crypto';
import { type OnnxAttribute, type OnnxNode, onnxTypeOf } from '../../../formats/onnx.js';
import { type Dtype, type StoredTensor, storedBytes, storedFloats } from '../../../formats/weights/stored-tensor.js';
import { type Shape, sizeOf } from '../../../tensor/tensor.js';
import { makeNode, storedIntegers } from '../canonical.js';

/** The first with 4-bit types and scales for blocks. */
export const EXPORT_OPSET = 21;

/** Numbers are integers; a float attribute is spelled out. */
export type Attributes = Record<string, number | Shape | string | OnnxAttribute>;

function toAttribute(value: Attributes[string]): OnnxAttribute {
  if (typeof value === 'number') return { type: 'int', value };
  if (typeof value === 'string') return { type: 'string', value };
  return 'type' in value ? value : { type: 'ints', value: [...value] };
}

type Branch = (writer: GraphWriter) => string;

/** Collects a graph's nodes and initializers. Asking twice for the same node or small constant gives the same name. */
export class GraphWriter {
  readonly nodes: OnnxNode[] = [];
  readonly initializers = new Map<string, StoredTensor>();
  private readonly names = new Map<string, string>();

  /** `prefix` keeps the new names apart from those of a graph that is being edited. */
  constructor(private readonly prefix = '') {}

  private once(stem: string, key: unknown[], make: (name: string) => void): string {
    const text = JSON.stringify([stem, key]);
    const known = this.names.get(text);
    if (known) return known;
    const name = `${this.prefix}${stem}_${this.names.size}`;
    this.names.set(text, name);
    make(name);
    return name;
  }

  /** `operator` may start with its domain. */
  add(operator: string, inputs: string[], given: Attributes = {}): string {
    const dot = operator.lastIndexOf('.');
    const [domain, opType] = [operator.slice(0, Math.max(0, dot)), operator.slice(dot + 1)];
    const attributes = Object.fromEntries(Object.entries(given).map(([key, value]) => [key, toAttribute(value)]));
    return this.once(opType, [inputs, attributes], (name) =>
      this.nodes.push({ ...makeNode(opType, inputs, name, attributes), domain }),
    );
  }

  weight(name: string, tensor: StoredTensor): string {
    this.initializers.set(this.prefix + name, tensor);
    return this.prefix + name;
  }

  /** An If node. Each branch may read any earlier value, and adds only nodes to the writer that it is given. */
  choose(condition: string, dtype: Dtype, whenTrue: Branch, whenFalse: Branch): string {
    const graphOf = (side: string, write: Branch): OnnxAttribute => {
      const name = `${this.prefix}If_${this.names.size}/${side}`;
      const writer = new GraphWriter(`${name}/`);
      const outputs = [{ name: write(writer), dtype, dims: undefined }];
      return { type: 'graph', value: { name, nodes: writer.nodes, initializers: new Map(), inputs: [], outputs } };
    };
    return this.add('If', [condition], {
      then_branch: graphOf('then', whenTrue),
      else_branch: graphOf('else', whenFalse),
    });
  }

  private constant(stored: StoredTensor): string {
    const digest = createHash('sha256').update(stored.bytes()).digest('hex');
    return this.once('constant', [digest, stored.dtype, stored.shape], (name) => this.initializers.set(name, stored));
  }

  floats(values: Float32Array, shape: Shape = [values.length]): string {
    return this.constant(storedFloats(values, shape));
  }

  bytes(values: Int8Array | Uint8Array, shape: Shape): string {
    return this.constant(storedBytes(values, shape));
  }

  scalar(value: number): string {
    return this.floats(Float32Array.of(value), []);
  }

  filled(value: number, shape: Shape): string {
    return this.floats(new Float32Array(sizeOf(shape)).fill(value), shape);
  }

  integers(values: Shape, shape: Shape = [values.length]): string {
    return this.once('integers', [values, shape], (name) => this.initializers.set(name, storedIntegers(values, shape)));
  }

  cast(x: string, dtype: Dtype): string {
    return this.add('Cast', [x], { to: onnxTypeOf(dtype) });
  }

  reshape(x: string, shape: Shape): string {
    return this.add('Reshape', [x, this.integers(shape)]);
  }

  slice(x: string, axis: number, start: number, length: number): string {
    return this.add('Slice', [x, this.integers([start]), this.integers([start + length]), this.integers([axis])]);
  }

  /** Equal for two writers only if they hold the same nodes and small constants. */
  get fingerprint(): string {
    return [...this.names.keys()].join();
  }
}
