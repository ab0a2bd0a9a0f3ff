import { type StoredTensor, storedFloats } from '../../../formats/weights/stored-tensor.js';
import { toArray } from '../../../tensor/layout.js';
import { tapsOf } from '../../../tensor/spatial/window.js';
import { type Shape, Tensor } from '../../../tensor/tensor.js';
import type { LayerDefinition } from '../../layer.js';
import type { GraphWriter } from './writer.js';

/** A layer to write. `x` is [batch, channels, height, width] for a Conv and [..., channels] for a MatMul. */
export interface LayerSite {
  readonly writer: GraphWriter;
  readonly definition: LayerDefinition;
  readonly operator: 'Conv' | 'MatMul';
  readonly x: string;
  /** The height and width of a Conv's input, unless the graph leaves them free. */
  readonly sides?: Shape;
}

/** Writes a layer with its bias, and gives the name of the result. */
export type LayerForm = (site: LayerSite) => string;

export function weightShape({ definition: { inputs, outputs, window }, operator }: LayerSite, depth = inputs): Shape {
  return operator === 'Conv' ? [outputs, depth, ...window.kernel] : [depth, outputs];
}

/** Reorders [outputs][taps][depth] as the site's operator reads its weight. */
export function arranged(site: LayerSite, values: Float32Array): Float32Array {
  const { outputs, window } = site.definition;
  const taps = tapsOf(window);
  const order = site.operator === 'Conv' ? [0, 2, 1] : [2, 1, 0];
  return toArray(Tensor.of(values, [outputs, taps, values.length / (outputs * taps)]).permute(order));
}

function biasOf({ writer, definition: { name, bias } }: LayerSite): string[] {
  return bias ? [writer.weight(`${name}.bias`, storedFloats(toArray(bias), [bias.size]))] : [];
}

export function addBias(site: LayerSite, product: string): string {
  return biasOf(site).reduce((sum, bias) => site.writer.add('Add', [sum, bias]), product);
}

export function writeProduct(site: LayerSite, weight: string): string {
  const { writer, definition, operator, x } = site;
  if (operator === 'MatMul') return addBias(site, writer.add('MatMul', [x, weight]));
  const { kernel, stride, dilation, padding } = definition.window;
  const attributes = { kernel_shape: kernel, strides: stride, dilations: dilation, pads: padding };
  return writer.add('Conv', [x, weight, ...biasOf(site)], attributes);
}

/** The weight is read only as the file is written, so a large model is never all in memory. */
export function floatForm(site: LayerSite): string {
  const { writer, definition } = site;
  const bytes = (): Uint8Array => new Uint8Array(arranged(site, definition.readWeight()).buffer);
  const weight: StoredTensor = { dtype: 'F32', shape: weightShape(site), bytes };
  return writeProduct(site, writer.weight(`${definition.name}.weight`, weight));
}
