/** A global that a pickle may name. It can be called only if it has `build`, which is our code and never Python's. */
export class PickleGlobal {
  constructor(
    readonly name: string,
    readonly build?: (args: unknown[]) => unknown,
  ) {}
}

/** Stands for a global that is not allowed, and for whatever a pickle makes of one. Nothing is called or kept. */
export const SKIPPED = Symbol('skipped');

export interface PickleRules {
  findGlobal(name: string): PickleGlobal | typeof SKIPPED;
  loadPersistent(id: unknown): unknown;
}

/** A tensor takes some 35 operations. */
const MAX_OPERATIONS = 2_000_000;
const MAX_STACK_DEPTH = 100_000;

const OP = {
  MARK: 0x28,
  EMPTY_TUPLE: 0x29,
  STOP: 0x2e,
  POP: 0x30,
  BINBYTES: 0x42,
  SHORT_BINBYTES: 0x43,
  BINFLOAT: 0x47,
  BININT: 0x4a,
  BININT1: 0x4b,
  BININT2: 0x4d,
  NONE: 0x4e,
  BINPERSID: 0x51,
  REDUCE: 0x52,
  BINSTRING: 0x54,
  SHORT_BINSTRING: 0x55,
  BINUNICODE: 0x58,
  EMPTY_LIST: 0x5d,
  APPEND: 0x61,
  BUILD: 0x62,
  GLOBAL: 0x63,
  APPENDS: 0x65,
  BINGET: 0x68,
  INST: 0x69,
  LONG_BINGET: 0x6a,
  BINPUT: 0x71,
  LONG_BINPUT: 0x72,
  SETITEM: 0x73,
  TUPLE: 0x74,
  SETITEMS: 0x75,
  EMPTY_DICT: 0x7d,
  PROTO: 0x80,
  NEWOBJ: 0x81,
  TUPLE1: 0x85,
  TUPLE2: 0x86,
  TUPLE3: 0x87,
  NEWTRUE: 0x88,
  NEWFALSE: 0x89,
  LONG1: 0x8a,
  SHORT_BINUNICODE: 0x8c,
  EMPTY_SET: 0x8f,
  ADDITEMS: 0x90,
  FROZENSET: 0x91,
  NEWOBJ_EX: 0x92,
  STACK_GLOBAL: 0x93,
  MEMOIZE: 0x94,
  FRAME: 0x95,
};

function decodeLong(bytes: Buffer): number {
  const unsigned = bytes.reduceRight((value, byte) => (value << 8n) | BigInt(byte), 0n);
  return Number(BigInt.asIntN(8 * bytes.length, unsigned));
}

/** Reads binary pickles as data: dicts become Maps; lists, tuples and sets become arrays. */
export class Unpickler {
  /** The offset just past the last pickle that was loaded. */
  position = 0;
  private operations = 0;
  private readonly stack: unknown[] = [];
  private readonly marks: number[] = [];
  private readonly memo = new Map<number, unknown>();

  constructor(
    private readonly bytes: Buffer,
    private readonly rules: PickleRules,
  ) {}

  /** Loads the next pickle. */
  load(): unknown {
    this.memo.clear();
    for (let op = this.uint(1); op !== OP.STOP; op = this.uint(1)) {
      if (++this.operations > MAX_OPERATIONS || this.stack.length + this.marks.length > MAX_STACK_DEPTH) {
        throw new Error('its pickle holds too many objects');
      }
      if (!this.update(op)) this.stack.push(this.create(op));
    }
    return this.pop();
  }

  /** Runs `op` if it is one that pushes nothing. */
  private update(op: number): boolean {
    switch (op) {
      case OP.PROTO:
        this.skip(1);
        break;
      case OP.FRAME:
        this.skip(8);
        break;
      case OP.MARK:
        this.marks.push(this.stack.length);
        break;
      case OP.BINPUT:
        this.memo.set(this.uint(1), this.stack.at(-1));
        break;
      case OP.LONG_BINPUT:
        this.memo.set(this.uint(4), this.stack.at(-1));
        break;
      case OP.MEMOIZE:
        this.memo.set(this.memo.size, this.stack.at(-1));
        break;
      case OP.APPEND:
        this.append(this.popMany(1));
        break;
      case OP.APPENDS:
      case OP.ADDITEMS:
        this.append(this.popToMark());
        break;
      case OP.SETITEM:
        this.setItems(this.popMany(2));
        break;
      case OP.SETITEMS:
        this.setItems(this.popToMark());
        break;
      // The state is an object's attributes, such as a state dict's _metadata, and holds no weights.
      case OP.BUILD:
      case OP.POP:
        this.pop();
        break;
      default:
        return false;
    }
    return true;
  }

  private create(op: number): unknown {
    switch (op) {
      case OP.NONE:
        return null;
      case OP.NEWTRUE:
        return true;
      case OP.NEWFALSE:
        return false;
      case OP.BININT:
        return this.take(4).readInt32LE();
      case OP.BININT1:
        return this.uint(1);
      case OP.BININT2:
        return this.uint(2);
      case OP.LONG1:
        return decodeLong(this.take(this.uint(1)));
      case OP.BINFLOAT:
        return this.take(8).readDoubleBE();
      case OP.SHORT_BINSTRING:
      case OP.SHORT_BINUNICODE:
        return this.take(this.uint(1)).toString();
      case OP.BINSTRING:
      case OP.BINUNICODE:
        return this.take(this.uint(4)).toString();
      case OP.SHORT_BINBYTES:
        return this.take(this.uint(1));
      case OP.BINBYTES:
        return this.take(this.uint(4));
      case OP.EMPTY_DICT:
        return new Map();
      case OP.EMPTY_LIST:
      case OP.EMPTY_SET:
      case OP.EMPTY_TUPLE:
        return [];
      case OP.TUPLE1:
      case OP.TUPLE2:
      case OP.TUPLE3:
        return this.popMany(op - OP.TUPLE1 + 1);
      case OP.TUPLE:
      case OP.FROZENSET:
        return this.popToMark();
      case OP.BINGET:
        return this.recall(this.uint(1));
      case OP.LONG_BINGET:
        return this.recall(this.uint(4));
      case OP.GLOBAL:
        return this.findGlobal([this.line(), this.line()]);
      case OP.STACK_GLOBAL:
        return this.findGlobal(this.popMany(2));
      case OP.INST:
        return this.call([this.findGlobal([this.line(), this.line()]), this.popToMark()]);
      case OP.REDUCE:
      case OP.NEWOBJ:
        return this.call(this.popMany(2));
      case OP.NEWOBJ_EX:
        return this.call(this.popMany(3));
      case OP.BINPERSID:
        return this.rules.loadPersistent(this.pop());
      default:
        throw new Error(`its pickle has the unsupported opcode 0x${op.toString(16)} at byte ${this.position - 1}`);
    }
  }

  /** Moves past `length` bytes, and gives where they start. */
  private skip(length: number): number {
    if (length < 0 || this.position + length > this.bytes.length)
      throw new Error('its pickle is truncated or too long');
    this.position += length;
    return this.position - length;
  }

  private take(length: number): Buffer {
    return this.bytes.subarray(this.skip(length), this.position);
  }

  private uint(length: number): number {
    return this.bytes.readUIntLE(this.skip(length), length);
  }

  private line(): string {
    return this.take(this.bytes.indexOf('\n', this.position) + 1 - this.position)
      .toString()
      .trimEnd();
  }

  private pop(): unknown {
    return this.popMany(1)[0];
  }

  private popMany(count: number): unknown[] {
    if (count > this.stack.length) throw new Error('its pickle takes from an empty stack');
    return this.stack.splice(this.stack.length - count);
  }

  private popToMark(): unknown[] {
    const mark = this.marks.pop();
    if (mark === undefined) throw new Error('its pickle closes a group that it never opened');
    return this.stack.splice(mark);
  }

  private recall(key: number): unknown {
    if (!this.memo.has(key)) throw new Error('its pickle refers to an object that it never stored');
    return this.memo.get(key);
  }

  private append(items: unknown[]): void {
    const list = this.stack.at(-1);
    if (list === SKIPPED) return;
    if (!Array.isArray(list)) throw new Error('its pickle appends to something that is not a list');
    for (const item of items) list.push(item);
  }

  private setItems(pairs: unknown[]): void {
    const dict = this.stack.at(-1);
    if (dict === SKIPPED) return;
    if (!(dict instanceof Map) || pairs.length % 2 !== 0) throw new Error('its pickle has a malformed dict');
    for (let i = 0; i < pairs.length; i += 2) dict.set(pairs[i], pairs[i + 1]);
  }

  private findGlobal([module, name]: unknown[]): PickleGlobal | typeof SKIPPED {
    if (typeof module !== 'string' || typeof name !== 'string') throw new Error('its pickle has a malformed global');
    return this.rules.findGlobal(`${module}.${name}`);
  }

  private call([callee, args]: unknown[]): unknown {
    if (callee === SKIPPED) return SKIPPED;
    if (!(callee instanceof PickleGlobal && callee.build && Array.isArray(args))) {
      throw new Error('its pickle calls something that is not a function');
    }
    // Remembered arguments can be used again and again, so the work of reading them counts each time.
    this.operations += Array.isArray(args[0]) ? args[0].length : 0;
    return callee.build(args);
  }
}
