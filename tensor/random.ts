import { UserError } from '../errors.js';

const STATE_WORDS = 624;
const TWIST_OFFSET = 397;
const BLOCK = 16;

/**
 * The numbers of PyTorch's CPU generator: a Mersenne Twister (Matsumoto and Nishimura, 1998) and the Box–Muller
 * transform. Uniform values are the same bit for bit, normal values up to float32 rounding.
 */
export class Generator {
  private readonly state = new Int32Array(STATE_WORDS);
  private position = STATE_WORDS;
  private spareNormal: number | undefined;

  /** As in PyTorch, only the low 32 bits of the seed count. */
  constructor(seed: number) {
    if (!Number.isSafeInteger(seed)) {
      throw new UserError(`A seed must be a whole number below 2^53 in size, not ${seed}`);
    }
    let word = seed | 0;
    for (let i = 0; i < STATE_WORDS; i++) {
      this.state[i] = word;
      word = (Math.imul(1812433253, word ^ (word >>> 30)) + i + 1) | 0;
    }
  }

  /** What `torch.rand(count)` gives. */
  uniform(count: number): Float32Array {
    const values = allocate(count);
    this.fillUniform(values, 0);
    return values;
  }

  /** What `torch.randn(count)` gives. The values depend on `count`: two short calls are not one long call. */
  normal(count: number): Float32Array {
    const values = allocate(count);
    if (count < BLOCK) return values.map(() => this.nextNormal());
    this.fillUniform(values, 0);
    for (let start = 0; start + BLOCK <= count; start += BLOCK) boxMuller(values, start);
    if (count % BLOCK !== 0) {
      // PyTorch covers the tail with one fresh block that overlaps the block before it.
      this.fillUniform(values, count - BLOCK);
      boxMuller(values, count - BLOCK);
    }
    return values;
  }

  private fillUniform(values: Float32Array, start: number): void {
    for (let i = start; i < values.length; i++) values[i] = (this.nextWord() & 0xffffff) * 2 ** -24;
  }

  /** Short requests draw pairs in float64, and the unused half of a pair outlives the call. */
  private nextNormal(): number {
    const spare = this.spareNormal;
    this.spareNormal = undefined;
    if (spare !== undefined) return spare;
    const angle = 2 * Math.PI * this.nextDouble();
    const radius = Math.sqrt(-2 * Math.log1p(-this.nextDouble()));
    this.spareNormal = radius * Math.sin(angle);
    return radius * Math.cos(angle);
  }

  private nextDouble(): number {
    const high = this.nextWord() & 0x1fffff;
    return (high * 2 ** 32 + (this.nextWord() >>> 0)) * 2 ** -53;
  }

  /** 32 random bits, as a signed integer so that they stay in a register. */
  private nextWord(): number {
    if (this.position === STATE_WORDS) this.twist();
    let word = this.state[this.position++];
    word ^= word >>> 11;
    word ^= (word << 7) & 0x9d2c5680;
    word ^= (word << 15) & 0xefc60000;
    return word ^ (word >>> 18);
  }

  private twist(): void {
    const state = this.state;
    for (let i = 0; i < STATE_WORDS; i++) {
      const joined = (state[i] & 0x80000000) | (state[(i + 1) % STATE_WORDS] & 0x7fffffff);
      state[i] = state[(i + TWIST_OFFSET) % STATE_WORDS] ^ (joined >>> 1) ^ (-(joined & 1) & 0x9908b0df);
    }
    this.position = 0;
  }
}

function allocate(count: number): Float32Array {
  if (!Number.isInteger(count) || count < 0) throw new RangeError(`Cannot draw ${count} random numbers`);
  return new Float32Array(count);
}

/** Turns a block of uniform values into normal ones in place, pairing its first half with its second. */
function boxMuller(values: Float32Array, start: number): void {
  const half = BLOCK / 2;
  for (let i = start; i < start + half; i++) {
    const radius = Math.sqrt(-2 * Math.log(1 - values[i]));
    const angle = Math.fround(2 * Math.PI * values[i + half]);
    values[i] = radius * Math.cos(angle);
    values[i + half] = radius * Math.sin(angle);
  }
}
