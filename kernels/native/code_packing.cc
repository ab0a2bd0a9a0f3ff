#include "code_packing.h"

#include <cstring>

#include "workers.h"

namespace diffquant {
namespace {

// Fills a row of [taps][padded channels] codes; the padding stays as it was.
void readRow(const PackCodes& job, Size row, int8_t* codes) {
  const int bits = job.bits, mask = (1 << bits) - 1, sign = 1 << (bits - 1);
  const Size channels = job.channels;
  for (Size tap = 0; tap < job.taps; ++tap, codes += roundUp(channels, kQuad)) {
    const Size firstBit = (row * job.taps + tap) * channels * bits;
    const uint8_t* bytes = job.stream + firstBit / 8;
    if (bits == 8) {
      std::memcpy(codes, bytes, channels);
    } else if (bits == 4 && channels % 2 == 0) {
      for (Size pair = 0; pair < channels / 2; ++pair) {
        const uint8_t biased = bytes[pair] ^ 0x88;
        codes[2 * pair] = static_cast<int8_t>((biased & 15) - 8);
        codes[2 * pair + 1] = static_cast<int8_t>((biased >> 4) - 8);
      }
    } else {
      for (Size channel = 0, bit = firstBit % 8; channel < channels; ++channel, bit += bits) {
        const int window = bytes[bit / 8] | bytes[(bit + bits - 1) / 8] << 8;
        codes[channel] = static_cast<int8_t>((((window >> bit % 8) & mask) ^ sign) - sign);
      }
    }
  }
}

// Returns the row's sum. Bytes take their multipliers here; nibbles take them when a product expands them.
int32_t applyMultipliers(const PackCodes& job, Size row, int8_t* codes) {
  const Size padded = roundUp(job.channels, kQuad), groupSize = job.groupSize ? job.groupSize : padded;
  const Size groups = job.taps * divideUp(padded, groupSize);
  int32_t total = 0;
  for (Size tap = 0, group = 0; tap < job.taps; ++tap) {
    for (Size start = 0; start < padded; start += groupSize, ++group) {
      const int8_t multiplier = job.multipliers ? job.multipliers[row * groups + group] : 1;
      int8_t* members = codes + tap * padded + start;
      const Size count = smaller(groupSize, padded - start);
      int32_t sum = 0;
      for (Size index = 0; index < count; ++index) sum += members[index];
      total += sum * multiplier;
      if (job.bits <= 4) {
        job.panelMultipliers[(row / kLanes * groups + group) * kLanes + row % kLanes] = multiplier;
      } else if (multiplier != 1) {
        for (Size index = 0; index < count; ++index) members[index] = static_cast<int8_t>(members[index] * multiplier);
      }
    }
  }
  return total;
}

uint32_t quadAt(const int8_t* codes) {
  uint32_t quad;
  std::memcpy(&quad, codes, kQuad);
  return quad;
}

}  // namespace

void writeCodeStream(const int8_t* codes, Size count, int bits, uint8_t* stream) {
  uint32_t pending = 0;
  int pendingBits = 0;
  for (Size index = 0; index < count; ++index) {
    pending |= (codes[index] & ((1u << bits) - 1)) << pendingBits;
    pendingBits += bits;
    if (pendingBits >= 8) {
      *stream++ = static_cast<uint8_t>(pending);
      pending >>= 8;
      pendingBits -= 8;
    }
  }
  if (pendingBits > 0) *stream = static_cast<uint8_t>(pending);
}

void packCodes(const PackCodes& job, Workers& workers) {
  const Size depth = job.taps * roundUp(job.channels, kQuad);
  const bool nibbles = job.bits <= 4;
  workers.reserve(kLanes * depth);
  parallelFor(workers, divideUp(job.rows, kLanes), job.rows * depth, [&](Size panel, int thread) {
    auto* codes = static_cast<int8_t*>(workers.scratch(thread));
    std::memset(codes, 0, kLanes * depth);
    for (Size lane = 0; lane < smaller(kLanes, job.rows - panel * kLanes); ++lane) {
      const Size row = panel * kLanes + lane;
      readRow(job, row, codes + lane * depth);
      job.sums[row] = applyMultipliers(job, row, codes + lane * depth);
    }
    const Size lanes = nibbles ? kLanes / 2 : kLanes;
    uint8_t* out = job.data + panel * depth * lanes;
    for (Size k = 0; k < depth; k += kQuad) {
      for (Size lane = 0; lane < lanes; ++lane, out += kQuad) {
        uint32_t quad = quadAt(codes + lane * depth + k);
        if (nibbles) {
          quad = ((quad & 0x0f0f0f0f) | (quadAt(codes + (lane + lanes) * depth + k) & 0x0f0f0f0f) << 4) ^ 0x88888888;
        }
        std::memcpy(out, &quad, kQuad);
      }
    }
  });
}

}  // namespace diffquant
