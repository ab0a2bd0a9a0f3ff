/** Reads exact lengths from a stream. Memory follows the bytes that arrive, never a length that a header claims. */
export class ChunkReader {
  private readonly chunks: AsyncIterator<Uint8Array>;
  private pending: Uint8Array = new Uint8Array();

  constructor(source: AsyncIterable<Uint8Array>) {
    this.chunks = source[Symbol.asyncIterator]();
  }

  async read(length: number): Promise<Uint8Array> {
    const parts: Uint8Array[] = [];
    for (let missing = length; missing > 0; ) {
      if (!(await this.fill())) throw new Error('it is truncated');
      const part = this.pending.subarray(0, missing);
      this.pending = this.pending.subarray(part.length);
      parts.push(part);
      missing -= part.length;
    }
    const bytes = new Uint8Array(length);
    let offset = 0;
    for (const part of parts) {
      bytes.set(part, offset);
      offset += part.length;
    }
    return bytes;
  }

  /** Reaching the end is also what makes a decompressor compare its checksum. */
  async expectEnd(): Promise<void> {
    if (await this.fill()) throw new Error('it holds more data than its header describes');
  }

  async close(): Promise<void> {
    await this.chunks.return?.();
  }

  private async fill(): Promise<boolean> {
    while (this.pending.length === 0) {
      const next = await this.chunks.next();
      if (next.done) return false;
      this.pending = next.value;
    }
    return true;
  }
}
