import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';

const utf8 = new TextDecoder('utf-8', { ignoreBOM: true });

/** A field can take two bytes on disk and a hundred in memory. Large graphs have some 50,000 nodes. */
const MAX_FIELDS = 250_000;

/** One level of a protobuf message, split into fields. Nothing is copied: values are views of the input. */
export class Message {
  private readonly fields = new Map<number, Uint8Array[]>();

  constructor(bytes: Uint8Array = new Uint8Array()) {
    const reader = new BinaryReader(bytes);
    for (let count = 0; reader.pos < reader.len; count++) {
      if (count === MAX_FIELDS) throw new Error(`a message has more than ${MAX_FIELDS} fields`);
      const [field, wireType] = reader.tag();
      if (wireType === WireType.StartGroup || wireType === WireType.EndGroup)
        throw new Error('it is not protobuf data');
      const value = wireType === WireType.LengthDelimited ? reader.bytes() : reader.skip(wireType, field);
      const values = this.fields.get(field);
      if (values) values.push(value);
      else this.fields.set(field, [value]);
    }
  }

  has(field: number): boolean {
    return this.fields.has(field);
  }

  /** Every occurrence of a field. Joined, those of a numeric field are its packed form, however it was written. */
  parts(field: number): Uint8Array[] {
    return this.fields.get(field) ?? [];
  }

  last(field: number): Uint8Array | undefined {
    return this.parts(field).at(-1);
  }

  message(field: number): Message {
    return new Message(this.last(field));
  }

  /** Lazy, so that a file of countless empty messages fails at the first. */
  *messages(field: number): Generator<Message> {
    for (const part of this.parts(field)) yield new Message(part);
  }

  string(field: number): string {
    return utf8.decode(this.last(field));
  }

  strings(field: number): string[] {
    return this.parts(field).map((part) => utf8.decode(part));
  }

  *bigInts(field: number): Generator<bigint> {
    for (const part of this.parts(field)) {
      const reader = new BinaryReader(part);
      while (reader.pos < reader.len) yield BigInt(reader.int64());
    }
  }

  ints(field: number): number[] {
    return Array.from(this.bigInts(field), Number);
  }

  int(field: number): number {
    return this.ints(field).at(-1) ?? 0;
  }

  floats(field: number): number[] {
    return Array.from(new Float32Array(new Uint8Array(Buffer.concat(this.parts(field))).buffer));
  }
}
