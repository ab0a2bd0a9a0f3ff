// Our operators as ONNX nodes. Our images are channels-last and ONNX's are channels-first, so each value is written
// in whichever form its producer gives, and transposed only where a reader needs the other.
import { UserError } from '../../../errors.js';
import type { Activation } from '../../../tensor/elementwise.js';
import { toArray } from '../../../tensor/layout.js';
import type { Norm, Prologue } from '../../../tensor/prologue.js';
import { isPointwise } from '../../../tensor/spatial/window.js';
import { type Shape, sameShape, type Tensor } from '../../../tensor/tensor.js';
import type { Operation, OperationOf } from '../../../tensor/trace.js';
import type { LayerDefinition } from '../../layer.js';
import type { LayerForm } from './layer.js';
import type { GraphWriter } from './writer.js';

/** With `channelsFirst`, the ONNX value has the traced tensor's last axis as its second. */
interface Written {
  readonly name: string;
  readonly shape: Shape;
  readonly channelsFirst: boolean;
}

const QUICK_GELU_SLOPE = 1.702;

function toFirst<Item>(items: readonly Item[]): Item[] {
  return items.slice(0, -1).toSpliced(1, 0, ...items.slice(-1));
}

function toLast<Item>(items: readonly Item[]): Item[] {
  return [...items.toSpliced(1, 1), items[1]];
}

function operatorName(kind: string): string {
  return kind[0].toUpperCase() + kind.slice(1);
}

/** Axis 0 is the batch throughout. A tensor that no recorded operator made is a constant. */
export class OperationWriter {
  private readonly written = new Map<Tensor, Written>();

  constructor(
    private readonly writer: GraphWriter,
    private readonly layers: ReadonlyMap<string, LayerDefinition>,
    private readonly form: LayerForm,
  ) {}

  declare(tensor: Tensor, name: string): void {
    this.written.set(tensor, { name, shape: tensor.shape, channelsFirst: false });
  }

  nameOf(tensor: Tensor): string {
    return this.as(this.find(tensor), false);
  }

  write(operation: Operation, result: Tensor): void {
    this.written.set(result, { ...this.translate(operation, result.shape), shape: result.shape });
  }

  private find(tensor: Tensor): Written {
    const { shape } = tensor;
    return (
      this.written.get(tensor) ?? { name: this.writer.floats(toArray(tensor), shape), shape, channelsFirst: false }
    );
  }

  private as(x: Written, channelsFirst: boolean): string {
    if (x.channelsFirst === channelsFirst) return x.name;
    return this.writer.add('Transpose', [x.name], { perm: (channelsFirst ? toFirst : toLast)([...x.shape.keys()]) });
  }

  private translate(operation: Operation, shape: Shape): Written {
    const { writer } = this;
    const plain = (name: string): Written => ({ name, shape, channelsFirst: false });
    switch (operation.op) {
      case 'reshape':
        return plain(writer.reshape(this.nameOf(operation.x), shape.with(0, -1)));
      case 'expand':
        return plain(writer.add('Expand', [this.nameOf(operation.x), writer.integers(shape.with(0, 1))]));
      case 'permute': {
        const [x, axes] = [this.find(operation.x), [...shape.keys()]];
        if (!x.channelsFirst && sameShape(operation.order, toLast(axes))) return { ...x, channelsFirst: true };
        if (x.channelsFirst && sameShape(operation.order, toFirst(axes))) return plain(x.name);
        return plain(writer.add('Transpose', [this.as(x, false)], { perm: operation.order }));
      }
      case 'narrow': {
        const [x, axis] = [this.find(operation.x), operation.x.axis(operation.axis)];
        return { ...x, name: writer.slice(x.name, this.axisIn(x, axis), operation.start, shape[axis]) };
      }
      case 'concat': {
        const parts = operation.parts.map((part) => this.find(part));
        const lead = parts.find((part) => part.channelsFirst) ?? parts[0];
        const names = parts.map((part) => this.as(part, lead.channelsFirst));
        return {
          ...lead,
          name: writer.add('Concat', names, { axis: this.axisIn(lead, operation.parts[0].axis(operation.axis)) }),
        };
      }
      case 'activate':
        return this.activate(this.find(operation.x), operation.activation);
      case 'unary': {
        const x = this.find(operation.x);
        return { ...x, name: writer.add(operatorName(operation.kind), [x.name]) };
      }
      case 'binary':
        return this.binary(operatorName(operation.kind), this.find(operation.a), this.find(operation.b));
      case 'attention':
        return plain(this.attention(operation));
      case 'sinusoids': {
        const { frequencies, cosineFirst } = operation.waves;
        const angles = writer.add('Mul', [
          writer.reshape(this.nameOf(operation.x), [-1, 1]),
          writer.floats(frequencies),
        ]);
        const waves = (cosineFirst ? ['Cos', 'Sin'] : ['Sin', 'Cos']).map((wave) => writer.add(wave, [angles]));
        return plain(writer.add('Concat', waves, { axis: 1 }));
      }
      case 'lookup': {
        const ids = writer.cast(this.nameOf(operation.ids), 'I64');
        return plain(writer.add('Gather', [this.nameOf(operation.table), ids]));
      }
      case 'stage': {
        const [x, [top, left, bottom, right]] = [
          this.stage(this.find(operation.x), operation.prologue),
          operation.padding,
        ];
        if (top + left + bottom + right === 0) return x;
        const name = writer.add('Pad', [this.as(x, true), writer.integers([0, 0, top, left, 0, 0, bottom, right])]);
        return { name, shape, channelsFirst: true };
      }
      case 'layer':
        return this.layer(operation, shape);
      default:
        throw new Error(`${operation.op} has no ONNX form`);
    }
  }

  private axisIn(x: Written, axis: number): number {
    return x.channelsFirst ? toFirst([...x.shape.keys()]).indexOf(axis) : axis;
  }

  private binary(operator: string, a: Written, b: Written): Written {
    const channelsFirst = a.channelsFirst && (b.shape.length === 0 || b.shape.length === a.shape.length);
    const names = [a, b].map((x) => (x.shape.length === 0 ? x.name : this.as(x, channelsFirst)));
    return { name: this.writer.add(operator, names), shape: a.shape, channelsFirst };
  }

  /** Combines `x` with a row of channels for each sample, or one for all. */
  private withRows(operator: string, x: Written, rows: Tensor | undefined, plus = 0): Written {
    if (!rows) return x;
    const { writer } = this;
    const pixel = x.shape.map(() => 1).with(-1, rows.length(-1));
    const shape = (x.channelsFirst ? toFirst(pixel) : pixel).with(0, rows.size / rows.length(-1));
    const name = this.written.has(rows)
      ? writer.reshape(this.nameOf(rows), shape.with(0, -1))
      : writer.floats(toArray(rows), shape);
    return { ...x, name: writer.add(operator, [x.name, plus ? writer.add('Add', [name, writer.scalar(plus)]) : name]) };
  }

  private activate(x: Written, activation: Activation = 'none'): Written {
    const { writer } = this;
    const gated = (gate: string): string => writer.add('Mul', [x.name, writer.add('Sigmoid', [gate])]);
    const spellings: Record<Activation, () => string> = {
      none: () => x.name,
      relu: () => writer.add('Relu', [x.name]),
      silu: () => gated(x.name),
      gelu: () => writer.add('Gelu', [x.name]),
      geluTanh: () => writer.add('Gelu', [x.name], { approximate: 'tanh' }),
      quickGelu: () => gated(writer.add('Mul', [x.name, writer.scalar(QUICK_GELU_SLOPE)])),
    };
    return { ...x, name: spellings[activation]() };
  }

  /** A group norm is spelled as PyTorch exports it, which is what runtimes recognise. */
  private normalize(x: Written, { groups, epsilon }: Norm): Written {
    const { writer } = this;
    const attributes = { epsilon: { type: 'float', value: epsilon } } as const;
    if (!groups) {
      const name = writer.add(
        'LayerNormalization',
        [this.as(x, false), writer.filled(1, x.shape.slice(-1))],
        attributes,
      );
      return { ...x, name, channelsFirst: false };
    }
    const inputs = [
      writer.reshape(this.as(x, true), [0, groups, -1]),
      writer.filled(1, [groups]),
      writer.filled(0, [groups]),
    ];
    const name = writer.reshape(writer.add('InstanceNormalization', inputs, attributes), toFirst(x.shape).with(0, -1));
    return { ...x, name, channelsFirst: true };
  }

  private stage(input: Written, { norm, scale, shift, activation, upsample = 1 }: Prologue = {}): Written {
    let x = norm ? this.normalize(input, norm) : input;
    x = this.withRows('Add', this.withRows('Mul', x, norm?.gain), norm?.bias);
    x = this.activate(this.withRows('Add', this.withRows('Mul', x, scale, 1), shift), activation);
    if (upsample === 1) return x;
    const scales = this.writer.floats(Float32Array.of(1, 1, upsample, upsample));
    const attributes = { mode: 'nearest', coordinate_transformation_mode: 'asymmetric', nearest_mode: 'floor' };
    const shape = x.shape.map((length, axis) => (axis === 1 || axis === 2 ? length * upsample : length));
    return { name: this.writer.add('Resize', [this.as(x, true), '', scales], attributes), shape, channelsFirst: true };
  }

  private layer({ name, x, before, after = {} }: OperationOf<'layer'>, shape: Shape): Written {
    const definition = this.layers.get(name) as LayerDefinition;
    const channelsFirst = !isPointwise(definition.window);
    const input = this.stage(this.find(x), before);
    const product = this.form({
      writer: this.writer,
      definition,
      operator: channelsFirst ? 'Conv' : 'MatMul',
      x: this.as(input, channelsFirst),
      sides: channelsFirst ? input.shape.slice(1, 3) : undefined,
    });
    const shifted = this.withRows('Add', { name: product, shape, channelsFirst }, after.shift);
    const gated = this.withRows('Mul', this.activate(shifted, after.activation), after.gate);
    return after.residual ? this.binary('Add', gated, this.find(after.residual)) : gated;
  }

  private attention({ q, k, v, settings: { heads, scale, causal } }: OperationOf<'attention'>): string {
    if (causal) throw new UserError('causal attention cannot be exported to ONNX');
    const { writer } = this;
    const size = q.length(-1) / heads;
    const split = (x: Tensor, perm: Shape): string =>
      writer.add('Transpose', [writer.reshape(this.nameOf(x), [0, -1, heads, size])], { perm });
    const queries = writer.add('Mul', [split(q, [0, 2, 1, 3]), writer.scalar(scale ?? size ** -0.5)]);
    const weights = writer.add('Softmax', [writer.add('MatMul', [queries, split(k, [0, 2, 3, 1])])]);
    const mixed = writer.add('MatMul', [weights, split(v, [0, 2, 1, 3])]);
    return writer.reshape(writer.add('Transpose', [mixed], { perm: [0, 2, 1, 3] }), q.shape.with(0, -1));
  }
}
