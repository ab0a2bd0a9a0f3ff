// The inner loop of every product: up to 6 rows by 64 columns of sums, held in registers.
#pragma once

#include "lanes.h"

namespace diffquant {
namespace {

constexpr int kTileRows = 6;
constexpr Size kBlockPanels = 4;
constexpr Size kBlockColumns = kBlockPanels * kLanes;
// One step reads 4 bytes of each row (a float or a quad of codes) and 64 bytes of each panel.
constexpr Size kStepBytes = 4;
constexpr Size kPanelStepBytes = kLanes * kStepBytes;

// A stretch of the reduction axis that is contiguous in the input.
struct Segment {
  Size offset, steps, group;
};

struct Tile {
  const uint8_t* rows[kTileRows];  // past rowCount, the last row again
  Size rowCount, panelCount;
  const uint8_t* weights;
  Size panelStride;
  const Segment* segments;
  Size segmentCount;
  bool resume;  // add to `sums` rather than start from zero
  float* sums;  // [6][64], floats or the bits of integers
};

struct FloatStep {
  using Sum = Floats;
  static INLINE Sum fromStored(Floats bits) { return bits; }
  static INLINE Floats toStored(Sum sum) { return sum; }
  static INLINE Sum input(const uint8_t* from) { return splat(*reinterpret_cast<const float*>(from)); }
  static INLINE Sum weights(const uint8_t* from) { return load(reinterpret_cast<const float*>(from)); }
  static INLINE Sum add(Sum sum, Sum input, Sum weights) { return fma(input, weights, sum); }
};

struct ByteStep {
  using Sum = Ints;
  static INLINE Sum fromStored(Floats bits) { return toBits(bits); }
  static INLINE Floats toStored(Sum sum) { return fromBits(sum); }
  static INLINE Sum input(const uint8_t* from) { return splatQuad(from); }
  static INLINE Sum weights(const uint8_t* from) { return loadInts(from); }
  static INLINE Sum add(Sum sum, Sum input, Sum weights) { return dot(sum, input, weights); }
};

template <class Step, int kRows, int kPanels>
NOINLINE void multiplyPanels(const Tile& tile, Size firstPanel, Size inputStep) {
  typename Step::Sum sums[kRows][kPanels];
  float* stored = tile.sums + firstPanel * kLanes;
  UNROLL for (int r = 0; r < kRows; ++r) {
    UNROLL for (int p = 0; p < kPanels; ++p) {
      sums[r][p] = Step::fromStored(tile.resume ? load(stored + r * kBlockColumns + p * kLanes) : splat(0));
    }
  }
  const Size panelStride = tile.panelStride;
  const uint8_t* weights = tile.weights + firstPanel * panelStride;
  const Segment* segment = tile.segments;
  // One flat loop: compilers keep every sum in its register here, and spill some in a nested one.
  const Segment* const lastSegment = segment + tile.segmentCount - 1;
  for (Size offset = segment->offset, left = segment->steps;; weights += kPanelStepBytes) {
    typename Step::Sum columns[kPanels];
    UNROLL for (int p = 0; p < kPanels; ++p) columns[p] = Step::weights(weights + p * panelStride);
    UNROLL for (int r = 0; r < kRows; ++r) {
      const auto input = Step::input(tile.rows[r] + offset);
      UNROLL for (int p = 0; p < kPanels; ++p) sums[r][p] = Step::add(sums[r][p], input, columns[p]);
    }
    offset += inputStep;
    if (--left > 0) continue;
    if (segment == lastSegment) break;
    ++segment;
    offset = segment->offset;
    left = segment->steps;
  }
  UNROLL for (int r = 0; r < kRows; ++r) {
    UNROLL for (int p = 0; p < kPanels; ++p) store(stored + r * kBlockColumns + p * kLanes, Step::toStored(sums[r][p]));
  }
}

// Rows are rounded up to 2, 4 or 6.
template <class Body>
INLINE void withRowCount(Size rows, const Body& body) {
  withConstant<1, kTileRows / 2>((rows + 1) / 2, [&](auto pairs) { body(Constant<2 * decltype(pairs)::value>{}); });
}

template <class Step>
void multiplyTile(const Tile& tile, Size inputStep = kStepBytes) {
  for (Size panel = 0; panel < tile.panelCount; panel += Isa::kTilePanels) {
    withConstant<1, Isa::kTilePanels>(tile.panelCount - panel, [&](auto panels) {
      withRowCount(tile.rowCount, [&](auto rows) {
        multiplyPanels<Step, decltype(rows)::value, decltype(panels)::value>(tile, panel, inputStep);
      });
    });
  }
}

}  // namespace
}  // namespace diffquant
