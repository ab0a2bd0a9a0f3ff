import type { OnnxAttribute, OnnxModel, OnnxValue } from '../../../formats/onnx.js';
import { storedFloats } from '../../../formats/weights/stored-tensor.js';
import { GraphWriter } from '../../../models/onnx/export/writer.js';
import type { Shape } from '../../../tensor/tensor.js';
import { type Feeds, random } from './support.js';

export function float(value: number): OnnxAttribute {
  return { type: 'float', value };
}

/** Builds a small graph with random inputs and weights. */
export class Sketch extends GraphWriter {
  readonly feeds: Feeds = {};
  private readonly inputs: OnnxValue[] = [];
  private seed = 0;

  input(...shape: number[]): string {
    const name = `input${this.inputs.length}`;
    this.inputs.push({ name, dtype: 'F32', dims: shape });
    this.feeds[name] = random(shape, this.seed++);
    return name;
  }

  random(...shape: number[]): string {
    const values = random(shape, this.seed++).data.map((value) => value / 3);
    return this.weight(`p${this.seed}.weight`, storedFloats(values, shape));
  }

  op(operator: string, ...inputs: (string | number)[]): string {
    return this.add(
      operator,
      inputs.map((input) => (typeof input === 'number' ? this.scalar(input) : input)),
    );
  }

  list(...values: number[]): string {
    return this.floats(Float32Array.from(values));
  }

  turn(x: string, ...perm: number[]): string {
    return this.add('Transpose', [x], { perm });
  }

  /** Gives the last node more outputs. */
  outputs(count: number): string[] {
    const { outputs } = this.nodes[this.nodes.length - 1];
    while (outputs.length < count) outputs.push(`${outputs[0]}.${outputs.length}`);
    return outputs;
  }

  conv(x: string, channels = 4): string {
    return this.add('Conv', [x, this.random(channels, channels, 3, 3), this.random(channels)], { pads: [1, 1, 1, 1] });
  }

  /** A [2, 4, 6, 5] image that lies channels-last in memory, as it does inside a network. */
  image(): string {
    return this.turn(this.input(2, 6, 5, 4), 0, 3, 1, 2);
  }

  linear(x: string, inputs = 8, outputs = 8): string {
    return this.op('Add', this.op('MatMul', x, this.random(inputs, outputs)), this.random(outputs));
  }

  silu(x: string): string {
    return this.op('Mul', x, this.op('Sigmoid', x));
  }

  groupNorm(x: string, grouped: Shape = [0, 2, -1]): string {
    const normal = this.op('InstanceNormalization', this.reshape(x, grouped), this.filled(1, [2]), this.filled(0, [2]));
    return this.op(
      'Add',
      this.op('Mul', this.op('Reshape', normal, this.op('Shape', x)), this.random(4, 1, 1)),
      this.random(4, 1, 1),
    );
  }

  spelledNorm(x: string, ...axes: number[]): string {
    const mean = (value: string): string => this.op('ReduceMean', value, this.integers(axes));
    const centred = this.op('Sub', x, mean(x));
    return this.op('Div', centred, this.op('Sqrt', this.op('Add', mean(this.op('Pow', centred, 2)), 1e-5)));
  }

  model(results: string | string[], opset = 21): OnnxModel {
    const outputs = [results].flat().map((name): OnnxValue => ({ name, dtype: 'F32', dims: undefined }));
    const { nodes, initializers, inputs } = this;
    return { opset, metadata: {}, graph: { name: 'sketch', nodes, initializers, inputs, outputs } };
  }
}

export type Drawing = (g: Sketch) => string | string[];
