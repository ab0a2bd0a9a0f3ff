// BMP and Netpbm, which the Python FID tools read and sharp does not. Both throw plain errors about the contents.
import { MAX_IMAGE_PIXELS, type Picture } from './batch.js';

const BMP_FILE_HEADER = 14;
const BMP_INFO_HEADER = 40;
const BMP_BIT_FIELDS = 3;
const BGR_MASKS = [0xff0000, 0xff00, 0xff];
const ALPHA_MASK = 0xff000000;
const BMP_ALPHA_HEADER = 56;
const NETPBM_HEADER = /^P([56])(?:\s|#.*\n)+(\d+)(?:\s|#.*\n)+(\d+)(?:\s|#.*\n)+(\d+)\s/;

function checkSize(height: number, width: number, isWhole: boolean): void {
  if (height < 1 || width < 1 || height * width > MAX_IMAGE_PIXELS) throw new Error(`its size is ${width}×${height}`);
  if (!isWhole) throw new Error('it is truncated');
}

/** A palette that runs evenly from black to white is how BMP stores a grey picture. */
function isGreyRamp(palette: Buffer, bits: number): boolean {
  const entries = 2 ** bits;
  const isOnRamp = (value: number, at: number): boolean => at % 4 === 3 || value === ((at >> 2) * 255) / (entries - 1);
  return palette.length >= 4 * entries && palette.subarray(0, 4 * entries).every(isOnRamp);
}

function decodeBmp(bytes: Buffer, keepsAll: boolean): Picture {
  const [start, headerBytes] = [bytes.readUInt32LE(10), bytes.readUInt32LE(BMP_FILE_HEADER)];
  const [width, signedHeight] = [bytes.readInt32LE(18), bytes.readInt32LE(22)];
  const [bits, compression] = [bytes.readUInt16LE(28), bytes.readUInt32LE(30)];
  const hasMask = (mask: number, i: number): boolean =>
    bytes.readUInt32LE(BMP_FILE_HEADER + BMP_INFO_HEADER + 4 * i) === mask;
  const isPlain = compression === 0 || (compression === BMP_BIT_FIELDS && bits === 32 && BGR_MASKS.every(hasMask));
  if (headerBytes < BMP_INFO_HEADER || !isPlain || ![1, 4, 8, 24, 32].includes(bits)) {
    throw new Error('only uncompressed BMP of 1, 4, 8, 24 or 32 bits is read; convert it to PNG');
  }
  const [height, rowBytes] = [Math.abs(signedHeight), 4 * Math.ceil((width * bits) / 32)];
  checkSize(height, width, start + height * rowBytes <= bytes.length);
  const isGrey = keepsAll && bits <= 8 && isGreyRamp(bytes.subarray(BMP_FILE_HEADER + headerBytes, start), bits);
  const hasAlpha =
    keepsAll && compression === BMP_BIT_FIELDS && headerBytes >= BMP_ALPHA_HEADER && hasMask(ALPHA_MASK, 3);
  const offsets = isGrey ? [0] : hasAlpha ? [2, 1, 0, 3] : [2, 1, 0];
  const samples = new Uint8Array(height * width * offsets.length);
  for (let y = 0, out = 0; y < height; y++) {
    const row = start + (signedHeight < 0 ? y : height - 1 - y) * rowBytes;
    for (let x = 0; x < width; x++) {
      let at = row + Math.floor((x * bits) / 8);
      if (bits <= 8) {
        const paletteIndex = (bytes[at] >> (8 - bits - ((x * bits) % 8))) & (2 ** bits - 1);
        at = BMP_FILE_HEADER + headerBytes + 4 * paletteIndex;
        if (at + 4 > start) throw new Error('a pixel is outside its palette');
      }
      for (const offset of offsets) samples[out++] = bytes[at + offset];
    }
  }
  return { height, width, channels: offsets.length, samples };
}

function decodeNetpbm(bytes: Buffer, keepsAll: boolean): Picture {
  const header = NETPBM_HEADER.exec(bytes.toString('latin1', 0, 4096));
  if (!header) throw new Error('only binary PGM and PPM are read; convert it to PNG');
  const [kind, width, height, white] = header.slice(1).map(Number);
  if (white < 1 || white > 0xffff) throw new Error(`its largest value is ${white}`);
  const [start, channels, valueBytes] = [header[0].length, kind === 5 ? 1 : 3, white > 0xff ? 2 : 1];
  checkSize(height, width, start + height * width * channels * valueBytes <= bytes.length);
  const samples = new (keepsAll && valueBytes === 2 ? Uint16Array : Uint8Array)(height * width * channels);
  const most = 2 ** (8 * samples.BYTES_PER_ELEMENT) - 1;
  for (let i = 0; i < samples.length; i++) {
    samples[i] = Math.min(most, Math.round((most * bytes.readUIntBE(start + i * valueBytes, valueBytes)) / white));
  }
  return { height, width, channels, samples };
}

/** Undefined for any other format. Without `keepsAll`, samples have 8 bits and no alpha. */
export function decodeBitmap(bytes: Buffer, keepsAll: boolean): Picture | undefined {
  const magic = bytes.toString('latin1', 0, 2);
  if (magic === 'BM') return decodeBmp(bytes, keepsAll);
  return /^P[1-6]/.test(magic) ? decodeNetpbm(bytes, keepsAll) : undefined;
}
