// Denoisers of one layer or none, for the tests of export.
import type { OnnxModel } from '../../../formats/onnx.js';
import { Layer } from '../../../models/layer.js';
import type { LoadedNetwork, Network } from '../../../models/network.js';
import { makeNode, tidy } from '../../../models/onnx/canonical.js';
import { channelsFirst, channelsLast } from '../../../tensor/layout.js';
import { tapsOf, type Window } from '../../../tensor/spatial/window.js';
import type { Tensor } from '../../../tensor/tensor.js';
import { random } from './support.js';

const CHANNELS = 42;

export function toy(layers: Layer[], forward: (pixels: Tensor) => Tensor, [height, width] = [3, 4]): LoadedNetwork {
  const network: Network = {
    className: 'toy',
    conditioning: {},
    layers,
    input: { channels: CHANNELS, height, width },
    classes: 0,
    forward: ({ sample }) => channelsFirst(forward(channelsLast(sample))),
  };
  return { network, saveRemainder: () => Promise.reject(new Error('a toy is never saved')) };
}

export function oneLayer(
  window: Window,
  { sides = [3, 4], weight = (value: number): number => value } = {},
): LoadedNetwork {
  const readWeight = (): Float32Array => random([CHANNELS, tapsOf(window), CHANNELS], 5).data.map(weight);
  const sizes = { inputs: CHANNELS, outputs: CHANNELS };
  const layer = new Layer({
    name: 'only',
    role: 'hidden',
    ...sizes,
    window,
    bias: random([CHANNELS]),
    weightKeys: [],
    readWeight,
  });
  return toy([layer], (pixels) => layer.forward(pixels), [sides[0], sides[1]]);
}

/** A layer whose weights all have the largest code, in runs of one sign, where 16-bit sums saturate. */
export function extremeLayer(window: Window): LoadedNetwork {
  return oneLayer(window, { weight: (value) => (value > -0.5 ? 1 : -1) });
}

/** The export as it would be if its probe of the CPU always gave one answer. */
export function withBranch(model: OnnxModel, side: 'then_branch' | 'else_branch'): OnnxModel {
  const nodes = model.graph.nodes.flatMap((node) => {
    const branch = node.attributes[side];
    if (branch?.type !== 'graph') return node;
    return [...branch.value.nodes, makeNode('Identity', [branch.value.outputs[0].name], node.outputs[0])];
  });
  return { ...model, graph: tidy({ ...model.graph, nodes }) };
}
