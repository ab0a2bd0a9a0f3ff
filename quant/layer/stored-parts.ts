import { UserError } from '../../errors.js';
import { type Dtype, type StoredTensor, toFloat32 } from '../../formats/weights/stored-tensor.js';
import { allFinite } from '../../tensor/values.js';

/** A length that the file decides, and that is at least 1. */
export const ANY = -1;

/** Reads the tensors of one stored layer, and refuses any that is not as its settings say. */
export class StoredParts {
  private readonly unread: Set<string>;

  constructor(
    private readonly layerName: string,
    private readonly tensors: ReadonlyMap<string, StoredTensor>,
  ) {
    this.unread = new Set(tensors.keys());
  }

  has(name: string): boolean {
    return this.tensors.has(name);
  }

  refuse(problem: string): never {
    throw new UserError(`the quantized model is damaged: ${this.layerName} ${problem}`);
  }

  take(name: string, dtype: Dtype, shape: readonly number[]): StoredTensor {
    const tensor = this.tensors.get(name);
    const fits = (length: number, axis: number): boolean => (shape[axis] === ANY ? length > 0 : length === shape[axis]);
    if (tensor?.dtype !== dtype || tensor.shape.length !== shape.length || !tensor.shape.every(fits)) {
      this.refuse(`needs ${name} of ${dtype} [${shape.map((length) => (length === ANY ? 'n' : length))}]`);
    }
    this.unread.delete(name);
    return tensor;
  }

  floats(name: string, dtype: Dtype, shape: readonly number[]): Float32Array {
    const values = toFloat32(this.take(name, dtype, shape));
    if (!allFinite(values)) this.refuse(`has a NaN or an infinity in its ${name}`);
    return values;
  }

  /** What `read` gives, and the tensors that it took. */
  taking<Result>(read: () => Result): [Result, Map<string, StoredTensor>] {
    const before = new Set(this.unread);
    const result = read();
    return [result, new Map([...this.tensors].filter(([name]) => before.has(name) && !this.unread.has(name)))];
  }

  /** A part that nothing reads would be dropped without a word. */
  finish(): void {
    if (this.unread.size > 0) this.refuse(`has ${[...this.unread].join(', ')}, which its settings do not call for`);
  }
}
