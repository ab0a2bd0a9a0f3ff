import { UserError } from '../../errors.js';
import type { LayerDefinition } from '../../models/layer.js';
import type { Terms } from '../../tensor/gather.js';
import { fitGrid, type Grid, roundToGrid } from '../../tensor/quantized/integer-matrix.js';
import { allFinite } from '../../tensor/values.js';
import { dynamicQuantizer } from '../activations/dynamic.js';
import type { ActivationSite } from '../activations/quantizer.js';
import type { LayerWeights } from '../weights/format.js';
import { widthOf } from './channel-map.js';
import { transformWeight } from './input-transform.js';
import { withoutLowRank } from './low-rank.js';
import { gridOf, type LayerParts, multiplying, type Precision } from './quantized-layer.js';

/** A layer on its way to being quantized. Each pass gives a copy with some parts filled in. It holds no float weights. */
export interface LayerState extends Omit<LayerParts, 'integers'> {
  readonly definition: LayerDefinition;
  readonly grid: Grid;
  readonly integers?: LayerWeights;
}

export function siteOf({ definition, precision }: Pick<LayerState, 'definition' | 'precision'>): ActivationSite {
  return { definition: multiplying(definition, precision), bits: precision.activationBits };
}

export function initialState(definition: LayerDefinition, precision: Precision): LayerState {
  const activations = dynamicQuantizer(siteOf({ definition, precision }));
  return { definition, precision, grid: gridOf(definition, precision), activations };
}

/** The layer with other widths or groups. */
export function withPrecision(state: LayerState, changes: Partial<Precision>): LayerState {
  const precision = { ...state.precision, ...changes };
  return { ...state, precision, grid: gridOf(state.definition, precision) };
}

export function withChannelMap(state: LayerState, channelMap: Terms): LayerState {
  const channels = widthOf(channelMap);
  return { ...withPrecision(state, channels === state.definition.inputs ? {} : { channels }), channelMap };
}

export function finiteWeight(definition: LayerDefinition): Float32Array {
  const weight = definition.readWeight();
  if (!allFinite(weight)) throw new UserError(`the weights of ${definition.name} hold a NaN or an infinity`);
  return weight;
}

/** What the integers have to stand for: the float weight, less the low-rank branch, for the transformed input. */
export function weightToRound(state: LayerState, weight: Float32Array = finiteWeight(state.definition)): Float32Array {
  return transformWeight(state.lowRank ? withoutLowRank(weight, state.lowRank) : weight, state.definition, state);
}

export function roundedToNearest(state: LayerState, weight?: Float32Array, clip = false): LayerState & LayerParts {
  const values = weightToRound(state, weight);
  return { ...state, integers: roundToGrid(values, state.grid, fitGrid(values, state.grid, clip)) };
}
