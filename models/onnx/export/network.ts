import { UserError } from '../../../errors.js';
import { type OnnxGraph, type OnnxModel, type OnnxValue, onnxTypeOf } from '../../../formats/onnx.js';
import { scope } from '../../../tensor/memory.js';
import { applyPrologue } from '../../../tensor/prologue.js';
import { outputShape } from '../../../tensor/spatial/window.js';
import { Tensor } from '../../../tensor/tensor.js';
import { listening } from '../../../tensor/trace.js';
import { type Fusion, intercepting, type Layer, type LayerKernel } from '../../layer.js';
import type { ImageShape, Network } from '../../network.js';
import { makeNode, tidy } from '../canonical.js';
import { CLASSES_KEY, GUIDED_CHANNELS_KEY, NULL_CLASS_KEY, SIZE_KEY } from '../signature.js';
import type { LayerForm } from './layer.js';
import { OperationWriter } from './operations.js';
import { EXPORT_OPSET, GraphWriter } from './writer.js';

const OUTPUT = 'out_sample';

/** Adds what our own loader needs to know about the network, and cannot always read from a graph. */
export function exportedModel(
  network: Pick<Network, 'classes' | 'nullClass' | 'guidedChannels' | 'input'>,
  graph: OnnxGraph,
  opset = EXPORT_OPSET,
): OnnxModel {
  const { classes, nullClass, guidedChannels, input } = network;
  const metadata: Record<string, string> = {
    [CLASSES_KEY]: String(classes),
    [SIZE_KEY]: `${input.height}x${input.width}`,
  };
  if (nullClass !== undefined) metadata[NULL_CLASS_KEY] = String(nullClass);
  if (guidedChannels) metadata[GUIDED_CHANNELS_KEY] = String(guidedChannels);
  const domainOpsets = Object.fromEntries(graph.nodes.flatMap(({ domain }) => (domain ? [[domain, 1]] : [])));
  return { opset, domainOpsets, graph, metadata };
}

/** A trace needs a layer's shape only, so its weights stay unread. */
function skipProduct(
  { definition: { window, outputs } }: Layer,
  _: LayerKernel,
  x: Tensor,
  { before }: Fusion,
): Tensor {
  return Tensor.zeros(outputShape(applyPrologue(x, before, window.padding).shape, window, outputs));
}

function trace(
  network: Network,
  form: LayerForm,
  { height, width }: ImageShape,
  batch: number,
): { graph: OnnxGraph; fingerprint: string } {
  const {
    input: { channels },
    conditioning,
    layers,
  } = network;
  const writer = new GraphWriter();
  const operations = new OperationWriter(
    writer,
    new Map(layers.map(({ name, definition }) => [name, definition])),
    form,
  );
  const inputs: OnnxValue[] = [];
  const declare = (name: string, dtype: 'F32' | 'I64', ...sizes: (number | string)[]): Tensor => {
    const dims = ['batch', ...sizes];
    const tensor = Tensor.zeros(dims.map((dim) => (typeof dim === 'number' ? dim : batch)));
    inputs.push({ name, dtype, dims });
    operations.declare(tensor, dtype === 'F32' ? name : writer.add('Cast', [name], { to: onnxTypeOf('F32') }));
    return tensor;
  };
  return scope(() => {
    const input = {
      sample: declare('sample', 'F32', channels, height, width),
      timesteps: declare('timestep', 'F32'),
      conditioning: Object.fromEntries(
        Object.entries(conditioning).map(([name, { argument, axes, isInteger }]) => [
          name,
          declare(argument, isInteger ? 'I64' : 'F32', ...axes),
        ]),
      ),
    };
    const forward = (): Tensor => intercepting(layers, skipProduct, () => network.forward(input));
    const out = listening((operation, result) => operations.write(operation, result), forward);
    const last = makeNode('Identity', [operations.nameOf(out)], OUTPUT);
    const outputs: OnnxValue[] = [{ name: OUTPUT, dtype: 'F32', dims: ['batch', ...out.shape.slice(1)] }];
    const { nodes, initializers, fingerprint } = writer;
    return {
      graph: tidy({ name: network.className, nodes: [...nodes, last], initializers, inputs, outputs }),
      fingerprint,
    };
  });
}

/** Records the network's own forward pass, at one image size, with `form` writing each layer. */
export function exportNetwork(network: Network, form: LayerForm, size = network.input): OnnxModel {
  // An operator that is not recorded would be frozen as a constant, which differs from one batch to another.
  const [single, double] = [trace(network, form, size, 1), trace(network, form, size, 2)];
  if (single.fingerprint !== double.fingerprint) {
    throw new UserError(`${network.className} cannot be exported to ONNX: its graph depends on the batch`);
  }
  const { classes, nullClass, guidedChannels } = network;
  return exportedModel({ classes, nullClass, guidedChannels, input: size }, single.graph);
}
