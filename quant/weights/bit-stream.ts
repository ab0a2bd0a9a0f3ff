// Unsigned codes of 1 to 8 bits, lowest bit first.
import { type StoredTensor, storedBytes } from '../../formats/weights/stored-tensor.js';
import type { StoredParts } from '../layer/stored-parts.js';

export function storedCodes(codes: Uint8Array, bits: number): StoredTensor {
  const stream = new Uint8Array(Math.ceil((codes.length * bits) / 8));
  for (let index = 0, byte = 0, held = 0, count = 0; index < codes.length; index++) {
    held |= codes[index] << count;
    stream[byte] = held;
    count += bits;
    if (count < 8) continue;
    held >>= 8;
    count -= 8;
    if (++byte < stream.length) stream[byte] = held;
  }
  return storedBytes(stream, [stream.length]);
}

export function readCodes(parts: StoredParts, name: string, length: number, bits: number): Uint8Array {
  const stream = parts.take(name, 'U8', [Math.ceil((length * bits) / 8)]).bytes();
  const codes = new Uint8Array(length);
  for (let index = 0, byte = 0, held = 0, count = 0; index < length; index++, held >>= bits, count -= bits) {
    if (count < bits) {
      held |= stream[byte++] << count;
      count += 8;
    }
    codes[index] = held & ((1 << bits) - 1);
  }
  return codes;
}
