// Ways to learn how a layer's input is rounded.
import { timestepsFor } from '../../../models/call.js';
import { binary, unary } from '../../../tensor/elementwise.js';
import { lookup } from '../../../tensor/embedding.js';
import { roundValues } from '../../../tensor/quantized/rounding.js';
import { Tensor } from '../../../tensor/tensor.js';
import type { ActivationQuantizer, ActivationSite, GridTable, StaticGrid } from '../../activations/quantizer.js';
import { gridAt, nearestEntry, staticQuantizer } from '../../activations/static.js';
import { type Parameter, parameter } from '../optimizer.js';

export interface TrainableActivations {
  readonly parameters: readonly Parameter[];
  roundInput(x: Tensor): Tensor;
  finish(): ActivationQuantizer;
}

/** Static grids whose steps and zero points are learned, each only when it is used. */
export class LearnedGrids {
  readonly parameters: readonly Parameter[];
  /** Multiples of the first steps, so that one rate suits every layer. */
  private readonly gains: Tensor;
  private readonly zeros: Tensor;
  private readonly firstSteps: Tensor;

  constructor(
    grids: readonly StaticGrid[],
    private readonly bits: number,
    rate: number,
  ) {
    const [shape, largest] = [[grids.length, 1], 2 ** bits - 1];
    this.firstSteps = Tensor.of(
      grids.map(({ step }) => step),
      shape,
    );
    this.parameters = [
      parameter(
        grids.map(() => 1),
        shape,
        rate,
        { byRow: true, bounds: [1e-3, 1e3] },
      ),
      parameter(
        grids.map(({ zero }) => zero),
        shape,
        (rate * largest) / 2,
        { byRow: true, bounds: [0, largest] },
      ),
    ];
    [this.gains, this.zeros] = this.parameters.map(({ values }) => values);
  }

  /** Rounds each sample on the grid that `choices` names for it. */
  round(x: Tensor, choices: readonly number[]): Tensor {
    const ids = Tensor.of(choices);
    const steps = lookup(binary('mul', this.gains, this.firstSteps), ids);
    return roundValues(x, {
      bits: this.bits,
      width: x.size / x.length(0),
      steps,
      zeros: unary('round', lookup(this.zeros, ids)),
    });
  }

  current(): StaticGrid[] {
    return Array.from(this.gains.data, (gain, at) => ({
      step: Math.fround(gain * this.firstSteps.data[at]),
      zero: this.zeros.data[at],
    }));
  }
}

/** Learns a table's grids as they are grouped, or with `timesteps`, one for each of those. */
export function tableForm(
  site: ActivationSite,
  first: GridTable,
  rate: number,
  timesteps?: readonly number[],
): TrainableActivations {
  const rising = timesteps && [...new Set(timesteps)].sort((a, b) => a - b);
  const table = rising
    ? {
        timesteps: rising,
        groups: [...rising.keys()],
        grids: rising.map((timestep) => gridAt(first, timestep)),
        interpolate: true,
      }
    : first;
  const learned = new LearnedGrids(table.grids, site.bits, rate);
  return {
    parameters: learned.parameters,
    roundInput: (x) =>
      learned.round(
        x,
        timestepsFor(x.length(0)).map((timestep) => table.groups[nearestEntry(table.timesteps, timestep)]),
      ),
    finish: () => staticQuantizer(site, { ...table, grids: learned.current() }),
  };
}
