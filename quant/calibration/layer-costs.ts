import { intercepting, type Layer, weightCount } from '../../models/layer.js';
import type { DenoiserInput, Network } from '../../models/network.js';
import { scope } from '../../tensor/memory.js';
import { stagedShape } from '../../tensor/prologue.js';
import { outputShape } from '../../tensor/spatial/window.js';
import { Tensor } from '../../tensor/tensor.js';

/** One layer's share of a forward pass, for each sample. */
export interface LayerWork {
  readonly calls: number;
  /** One for each call, or for each frame where a clip's frames go through the layer as images. */
  readonly samples: number;
  readonly rows: number;
  /** Multiply-adds of all layers, from the start of the pass to the end of this one's last call. */
  readonly macsSoFar: number;
}

export interface LayerCosts {
  readonly macs: number;
  /** 2 under guidance. */
  readonly rowsPerSeed: number;
  /** The most values that go into and come out of one call of a layer, for each sample. */
  readonly widest: number;
  of(layer: Layer): LayerWork;
}

/** Learns what each layer computes from a pass on one seed's input, in which the layers read no weights and give zeros. */
export function countMacs(network: Network, input: DenoiserInput): LayerCosts {
  const work = new Map<Layer, LayerWork>();
  const of = (layer: Layer): LayerWork => work.get(layer) ?? { calls: 0, samples: 0, rows: 0, macsSoFar: 0 };
  let [macs, widest] = [0, 0];
  intercepting(
    network.layers,
    (layer, _, x, { before = {} }) => {
      const { window, outputs } = layer.definition;
      const y = Tensor.zeros(outputShape(stagedShape(x, before, window.padding), window, outputs));
      widest = Math.max(widest, (x.size + y.size) / input.sample.length(0));
      const rows = y.size / layer.definition.outputs / input.sample.length(0);
      macs += rows * weightCount(layer.definition);
      const samples = of(layer).samples + (network.video ? x.length(0) / input.sample.length(0) : 1);
      work.set(layer, { calls: of(layer).calls + 1, samples, rows: of(layer).rows + rows, macsSoFar: macs });
      return y;
    },
    () => scope(() => void network.forward(input)),
  );
  return { macs, widest, rowsPerSeed: input.sample.length(0), of };
}
