// The block formats of ggml, which GGUF files hold. A weight is `step × code - offset`, rounded as ggml rounds it.
import { halfValues } from './stored-tensor.js';

export interface BlockFormat {
  readonly name: string;
  /** In one block. */
  readonly weights: number;
  readonly bytes: number;
  /** Decodes the block at `at` into `out`, from `to` on. */
  decode(data: Uint8Array, at: number, out: Float32Array, to: number): void;
}

const { fround } = Math;

function half(data: Uint8Array, at: number): number {
  return halfValues()[data[at] | (data[at + 1] << 8)];
}

function signed(byte: number): number {
  return (byte << 24) >> 24;
}

function decodeNibbles(data: Uint8Array, at: number, step: number, least: number, out: Float32Array, to: number): void {
  for (let i = 0; i < 16; i++) {
    const byte = data[at + i];
    out[to + i] = step * (byte & 15) + least;
    out[to + i + 16] = step * (byte >> 4) + least;
  }
}

/**
 * 32 weights: a step, maybe a minimum, maybe a word of fifth bits, and 16 bytes whose low nibbles are the first half.
 * Without a minimum, the codes are centred.
 */
function nibbleFormat(name: string, bits: 4 | 5, hasMinimum: boolean): BlockFormat {
  const fifthAt = hasMinimum ? 4 : 2;
  const codesAt = fifthAt + (bits === 5 ? 4 : 0);
  const centre = hasMinimum ? 0 : 2 ** (bits - 1);
  return {
    name,
    weights: 32,
    bytes: codesAt + 16,
    decode(data, at, out, to) {
      const step = half(data, at);
      const minimum = hasMinimum ? half(data, at + 2) : 0;
      if (bits === 4) return decodeNibbles(data, at + codesAt, step, minimum - centre * step, out, to);
      const word = at + fifthAt;
      const fifth = data[word] | (data[word + 1] << 8) | (data[word + 2] << 16) | (data[word + 3] << 24);
      for (let i = 0; i < 16; i++) {
        const byte = data[at + codesAt + i];
        out[to + i] = step * (((byte & 15) | (((fifth >> i) & 1) << 4)) - centre) + minimum;
        out[to + i + 16] = step * (((byte >> 4) | (((fifth >> (i + 16)) & 1) << 4)) - centre) + minimum;
      }
    },
  };
}

const Q8_0: BlockFormat = {
  name: 'Q8_0',
  weights: 32,
  bytes: 34,
  decode(data, at, out, to) {
    const step = half(data, at);
    for (let i = 0; i < 32; i++) out[to + i] = step * signed(data[at + 2 + i]);
  },
};

/** Of the 16 groups of 16 in a K block: where a group's 2-bit fields lie in 64 bytes, and how far up in each byte. */
const pairsAt = (group: number): number => 32 * (group >> 3) + 16 * (group & 1);
const pairShift = (group: number): number => group & 6;

/** Each group's step and minimum as nibbles, 64 bytes of codes, and the units of the two. */
const Q2_K: BlockFormat = {
  name: 'Q2_K',
  weights: 256,
  bytes: 84,
  decode(data, at, out, to) {
    for (let group = 0; group < 16; group++) {
      const step = half(data, at + 80) * (data[at + group] & 15);
      const offset = half(data, at + 82) * (data[at + group] >> 4);
      const codes = at + 16 + pairsAt(group);
      const shift = pairShift(group);
      for (let i = 0; i < 16; i++) out[to + 16 * group + i] = step * ((data[codes + i] >> shift) & 3) - offset;
    }
  },
};

/** 32 bytes of third bits, 64 of the lower two, each group's signed 6-bit step in 12 bytes, and their unit. */
const Q3_K: BlockFormat = {
  name: 'Q3_K',
  weights: 256,
  bytes: 110,
  decode(data, at, out, to) {
    for (let group = 0; group < 16; group++) {
      const low = (data[at + 96 + (group & 7)] >> (4 * (group >> 3))) & 15;
      const high = (data[at + 104 + (group & 3)] >> (2 * (group >> 2))) & 3;
      const step = half(data, at + 108) * ((low | (high << 4)) - 32);
      const thirds = at + 16 * (group & 1);
      const codes = at + 32 + pairsAt(group);
      const shift = pairShift(group);
      for (let i = 0; i < 16; i++) {
        const code = ((data[codes + i] >> shift) & 3) | (((data[thirds + i] >> (group >> 1)) & 1) << 2);
        out[to + 16 * group + i] = step * (code - 4);
      }
    }
  },
};

/** The units of steps and minima, 6 bits of both for 8 groups of 32, maybe 32 bytes of fifth bits, and the nibbles. */
function nibbleKFormat(name: string, bits: 4 | 5): BlockFormat {
  const codesAt = bits === 5 ? 48 : 16;
  const fifthMask = bits === 5 ? 1 : 0;
  // The later four groups keep their top two bits above the earlier four's six.
  const sixBits = (data: Uint8Array, at: number, group: number, which: 0 | 1): number => {
    const early = data[at + 4 + 4 * which + (group & 3)];
    return group < 4 ? early & 63 : ((data[at + 8 + group] >> (4 * which)) & 15) | ((early >> 6) << 4);
  };
  return {
    name,
    weights: 256,
    bytes: codesAt + 128,
    decode(data, at, out, to) {
      for (let group = 0; group < 8; group++) {
        const step = half(data, at) * sixBits(data, at, group, 0);
        const offset = half(data, at + 2) * sixBits(data, at, group, 1);
        const codes = at + codesAt + 32 * (group >> 1);
        const shift = 4 * (group & 1);
        for (let i = 0; i < 32; i++) {
          const code = ((data[codes + i] >> shift) & 15) | (((data[at + 16 + i] >> group) & fifthMask) << 4);
          out[to + 32 * group + i] = fround(step * code) - offset;
        }
      }
    },
  };
}

/** 128 bytes of nibbles, 64 of the upper two bits, each group's step as a signed byte, and their unit. */
const Q6_K: BlockFormat = {
  name: 'Q6_K',
  weights: 256,
  bytes: 210,
  decode(data, at, out, to) {
    for (let group = 0; group < 16; group++) {
      const step = half(data, at + 208) * signed(data[at + 192 + group]);
      const nibbles = at + 64 * (group >> 3) + 16 * (group & 3);
      const pairs = at + 128 + pairsAt(group);
      const shift = pairShift(group);
      for (let i = 0; i < 16; i++) {
        const code = ((data[nibbles + i] >> (group & 4)) & 15) | (((data[pairs + i] >> shift) & 3) << 4);
        out[to + 16 * group + i] = step * (code - 32);
      }
    }
  },
};

/** By ggml's number for the type. */
export const BLOCK_FORMATS: ReadonlyMap<number, BlockFormat> = new Map([
  [2, nibbleFormat('Q4_0', 4, false)],
  [3, nibbleFormat('Q4_1', 4, true)],
  [6, nibbleFormat('Q5_0', 5, false)],
  [7, nibbleFormat('Q5_1', 5, true)],
  [8, Q8_0],
  [10, Q2_K],
  [11, Q3_K],
  [12, nibbleKFormat('Q4_K', 4)],
  [13, nibbleKFormat('Q5_K', 5)],
  [14, Q6_K],
]);

export function decodeBlocks({ weights, bytes, decode }: BlockFormat, data: Uint8Array): Float32Array {
  const count = data.length / bytes;
  const out = new Float32Array(count * weights);
  for (let block = 0; block < count; block++) decode(data, block * bytes, out, block * weights);
  return out;
}
