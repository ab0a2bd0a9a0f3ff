import { intercepting, type Layer, weightCount } from '../../models/layer.js';
import type { DenoiserInput, Network } from '../../models/network.js';
import { scope } from '../../tensor/memory.js';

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
  of(layer: Layer): LayerWork;
}

/** Runs the network once, on one seed's input, to learn what each layer computes. */
export function countMacs(network: Network, input: DenoiserInput): LayerCosts {
  const work = new Map<Layer, LayerWork>();
  const of = (layer: Layer): LayerWork => work.get(layer) ?? { calls: 0, samples: 0, rows: 0, macsSoFar: 0 };
  let macs = 0;
  intercepting(
    network.layers,
    (layer, kernel, x, fusion) => {
      const y = kernel.forward(x, fusion);
      const rows = y.size / layer.definition.outputs / input.sample.length(0);
      macs += rows * weightCount(layer.definition);
      const samples = of(layer).samples + (network.video ? x.length(0) / input.sample.length(0) : 1);
      work.set(layer, { calls: of(layer).calls + 1, samples, rows: of(layer).rows + rows, macsSoFar: macs });
      return y;
    },
    () => scope(() => void network.forward(input)),
  );
  return { macs, rowsPerSeed: input.sample.length(0), of };
}
