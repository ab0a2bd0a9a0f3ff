// The paper's score of how fragile a layer is, from the spectrum and the energy of its inputs.
import { EigenvalueDecomposition, Matrix } from 'ml-matrix';
import { intercepting, type Layer } from '../../models/layer.js';
import type { Network } from '../../models/network.js';
import { dense, toArray } from '../../tensor/layout.js';
import { scope } from '../../tensor/memory.js';
import { applyPrologue } from '../../tensor/prologue.js';
import { matmul } from '../../tensor/spatial/convolve.js';
import { Tensor } from '../../tensor/tensor.js';
import { concatenated, sumOf } from '../../tensor/values.js';
import type { RecordedCall } from '../calibration/replay.js';
import { EvenPicker } from '../calibration/subsample.js';

const EXPLAINED = 0.95;
const MOST_COMPONENTS = 128;
const PCA_WEIGHT = 0.5;
/** Bounds the decomposition, which is of the smaller of the rows' two Gram matrices. */
const ROWS = 384;

export function pcaScore(eigenvalues: readonly number[], width: number): { k95: number; spill: number; score: number } {
  const variance = sumOf(eigenvalues, (value) => value);
  const largest = eigenvalues.toSorted((a, b) => b - a).slice(0, MOST_COMPONENTS);
  let [k95, explained] = [0, 0];
  while (k95 < largest.length && explained < EXPLAINED * variance) explained += largest[k95++];
  const spill = variance > 0 ? 1 - explained / variance : 0;
  return { k95, spill, score: 0.5 * spill + (0.5 * k95) / width };
}

/** Energies count by their place between the least and the greatest. */
export function blendScores(layers: readonly { pca: number; energy: number }[]): number[] {
  const energies = layers.map(({ energy }) => energy);
  const [least, range] = [Math.min(...energies), Math.max(...energies) - Math.min(...energies)];
  return layers.map(({ pca, energy }) => PCA_WEIGHT * pca + ((1 - PCA_WEIGHT) * (energy - least)) / (range || 1));
}

export function describeRows(rows: readonly Float32Array[]): { pca: number; energy: number } {
  if (rows.length === 0) return { pca: 0, energy: 0 };
  const [values, width] = [concatenated(rows), rows[0].length];
  const means = Array.from({ length: width }, (_, channel) => sumOf(rows, (row) => row[channel]) / rows.length);
  const x = Tensor.of(
    values.map((value, index) => value - means[index % width]),
    [rows.length, width],
  );
  const [side, transposed] = [Math.min(width, rows.length), x.permute([1, 0])];
  const products = scope(() => toArray(side === width ? matmul(transposed, x) : matmul(x, transposed)));
  const { realEigenvalues } = new EigenvalueDecomposition(Matrix.from1DArray(side, side, products), {
    assumeSymmetric: true,
  });
  const energy = values.reduce((sum, value) => sum + value * value, 0) / values.length;
  return { pca: pcaScore(realEigenvalues, width).score, energy };
}

/** Some of each layer's input rows, taken evenly from the calls. */
export function sampleRows(
  network: Network,
  layers: readonly Layer[],
  calls: readonly RecordedCall[],
): Float32Array[][] {
  const rows = new Map(layers.map((layer) => [layer, [] as Float32Array[]]));
  const pickers = new Map<Layer, EvenPicker>();
  intercepting(
    layers,
    (layer, kernel, x, fusion) => {
      scope(() => {
        const [{ data, size }, width] = [dense(applyPrologue(x, fusion.before ?? {})), layer.definition.inputs];
        const picker = pickers.get(layer) ?? new EvenPicker((ROWS * width) / size / calls.length);
        pickers.set(layer, picker);
        for (const at of picker.among(size / width)) rows.get(layer)?.push(data.slice(at * width, (at + 1) * width));
      });
      return kernel.forward(x, fusion);
    },
    () => {
      for (const call of calls) scope(() => void network.forward(call));
    },
  );
  return [...rows.values()];
}
