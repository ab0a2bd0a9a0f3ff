import { dense } from './layout.js';
import { Tensor } from './tensor.js';
import { listener, record } from './trace.js';

declare module './trace.js' {
  interface Operations {
    sinusoids: { x: Tensor; waves: Sinusoids };
    lookup: { table: Tensor; ids: Tensor };
  }
}

export interface Sinusoids {
  readonly frequencies: Float32Array;
  readonly cosineFirst: boolean;
}

/** [n] positions to [n, 2 * frequencies]: all the sines, then all the cosines, or the other way round. */
export function sinusoids(positions: Tensor, waves: Sinusoids): Tensor {
  if (listener) return record({ op: 'sinusoids', x: positions, waves }, () => sinusoids(positions, waves));
  const { frequencies, cosineFirst } = waves;
  const { data } = dense(positions);
  const half = frequencies.length;
  const out = Tensor.empty([positions.size, 2 * half]);
  const [sines, cosines] = cosineFirst ? [half, 0] : [0, half];
  for (let row = 0, start = 0; row < positions.size; row++, start += 2 * half) {
    // A batch usually shares one timestep.
    if (row > 0 && data[row] === data[row - 1]) {
      out.data.copyWithin(start, start - 2 * half, start);
      continue;
    }
    for (let index = 0; index < half; index++) {
      const angle = Math.fround(data[row] * frequencies[index]);
      out.data[start + sines + index] = Math.sin(angle);
      out.data[start + cosines + index] = Math.cos(angle);
    }
  }
  return out;
}

/** The rows of a [rows, width] table that `ids` name. */
export function lookup(table: Tensor, ids: Tensor): Tensor {
  if (listener) return record({ op: 'lookup', table, ids }, () => lookup(table, ids));
  const [rows, width] = table.shape;
  const [values, indices] = [dense(table).data, dense(ids).data];
  const out = Tensor.empty([...ids.shape, width]);
  for (let position = 0; position < ids.size; position++) {
    const id = indices[position];
    if (!Number.isInteger(id) || id < 0 || id >= rows) throw new RangeError(`no row ${id} in a table of ${rows}`);
    out.data.set(values.subarray(id * width, (id + 1) * width), position * width);
  }
  return out;
}
