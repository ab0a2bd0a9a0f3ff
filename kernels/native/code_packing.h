// Integer weights in their two layouts: the bit stream on disk and the panels that the products read.
#pragma once

#include "jobs.h"

namespace diffquant {

// Two's-complement codes of `bits` bits, lowest bit first, in divideUp(count * bits, 8) bytes.
void writeCodeStream(const int8_t* codes, Size count, int bits, uint8_t* stream);

struct PackCodes {
  Size rows, taps, channels, groupSize;
  int bits;
  const uint8_t* stream;
  const int8_t* multipliers;  // [rows][groups], or null with a group size of 0
  uint8_t* data;              // these three are laid out as PackedCodes describes
  int8_t* panelMultipliers;
  int32_t* sums;
};

void packCodes(const PackCodes& job, Workers& workers);

}  // namespace diffquant
