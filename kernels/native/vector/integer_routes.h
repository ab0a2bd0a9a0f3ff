// The ways to sum products of codes. All give the same integers; they differ in the instructions they need.
//
// A route says how to cut the reduction axis, readies a block of weights in a thread's scratch, and multiplies a tile.
#pragma once

#include "product_layout.h"

namespace diffquant {
namespace {

constexpr Size kNibbleStepBytes = kPanelStepBytes / 2;
constexpr Size kUncut = Size{1} << 30;

struct CodeLayout {
  const PackedCodes& weights;
  Size taps, tapSteps, steps, groupSteps, groups;

  explicit CodeLayout(const IntegerProduct& job)
      : weights(job.weights),
        taps(job.window.kernelH * job.window.kernelW),
        tapSteps(job.window.channels / kQuad),
        steps(taps * tapSteps),
        groupSteps(weights.nibbles ? weights.groupSize / kQuad : tapSteps),
        groups(taps * divideUp(tapSteps, groupSteps)) {}

  Size blockBytes() const { return kBlockPanels * steps * kPanelStepBytes; }

  // Writes a block's nibbles out as bytes. `factorOf(multipliers, index)` says what a group's codes are multiplied by.
  template <class FactorOf>
  void expand(const Piece& piece, uint8_t* bytes, const FactorOf& factorOf) const {
    const uint8_t* unit = weights.data + piece.block * blockBytes() / 2;
    const int8_t* multipliers = weights.multipliers + piece.block * groups * kBlockColumns;
    const Size perTap = tapSteps, perGroup = groupSteps;
    for (Size tap = 0, group = 0; tap < piece.panels * taps; ++tap) {
      for (Size start = 0; start < perTap; start += perGroup, ++group) {
        const Ints factor = factorOf(widenBytes(multipliers + group * kLanes), group);
        for (Size left = smaller(perGroup, perTap - start); left > 0; --left) {
          PREFETCH_AHEAD(unit, kFetchAheadBytes);
          storeInts(bytes, expandNibbles(unit, factor));
          unit += kNibbleStepBytes;
          bytes += kPanelStepBytes;
        }
      }
    }
  }

  const uint8_t* bytesOf(const Piece& piece) const { return weights.data + piece.block * blockBytes(); }
};

// Four products to an instruction, straight into int32. Nibbles take their multipliers as they are expanded, so 4-bit
// groups cost the inner loop nothing.
struct DotRoute {
  const CodeLayout& layout;

  Size groupSteps() const { return 0; }
  Size longestSegment() const { return kUncut; }
  Size scratchBytes() const { return layout.weights.nibbles ? layout.blockBytes() : 0; }

  const uint8_t* ready(const Piece& piece, uint8_t* scratch) const {
    if (!layout.weights.nibbles) return layout.bytesOf(piece);
    layout.expand(piece, scratch, [](Ints multipliers, Size) { return multipliers; });
    return scratch;
  }

  void multiply(Tile& tile, uint8_t*) const {
    tile.panelStride = layout.steps * kPanelStepBytes;
    multiplyTile<ByteStep>(tile);
  }
};

// Without VNNI: small codes are summed in int16 for as many steps as cannot overflow (8 at W4A8, a whole group at
// W4A4). The instruction that then widens the sums also applies the group's multiplier.
template <class X>
struct ShortRoute {
  const CodeLayout& layout;
  Size safeSteps;

  Size groupSteps() const { return layout.weights.nibbles ? layout.groupSteps : 0; }
  Size longestSegment() const { return safeSteps; }
  Size scratchBytes() const { return layout.blockBytes() + kBlockPanels * layout.groups * kPanelStepBytes; }

  const uint8_t* ready(const Piece& piece, uint8_t* scratch) const {
    uint8_t* factors = scratch + layout.blockBytes();
    if (!layout.weights.nibbles) {
      for (Size group = 0; group < piece.panels * layout.groups; ++group) {
        storeInts(factors + group * kPanelStepBytes, splatInt(0x10001));
      }
      return layout.bytesOf(piece);
    }
    layout.expand(piece, scratch, [factors](Ints multipliers, Size group) {
      for (auto& part : multipliers.part) part = X::repeatLowHalf(part);
      storeInts(factors + group * kPanelStepBytes, multipliers);
      return splatInt(1);
    });
    return scratch;
  }

  template <int kRows, int kUsedParts>
  static INNER_LOOP void multiplyPanel(const Tile& tile, const uint8_t* weights, const uint8_t* factors,
                                       float* totals) {
    UNROLL for (int r = 0; r < kRows; ++r) store(totals + r * kBlockColumns, splat(0));
    const uint8_t* rows[kRows];
    UNROLL for (int r = 0; r < kRows; ++r) rows[r] = tile.rows[r];
    for (const Segment *segment = tile.segments, *last = segment + tile.segmentCount; segment < last; ++segment) {
      Ints sums[kRows];
      UNROLL for (int r = 0; r < kRows; ++r) sums[r] = splatInt(0);
      Size offset = segment->offset;
      const Size end = offset + segment->steps * kStepBytes;
      do {
        const Ints columns = loadInts(weights);
        UNROLL for (int r = 0; r < kRows; ++r) {
          const Ints input = splatQuad(rows[r] + offset);
          UNROLL for (int p = 0; p < kUsedParts; ++p) {
            sums[r].part[p] = X::addShorts(sums[r].part[p], X::mulBytePairs(input.part[p], columns.part[p]));
          }
          sums[r] = pinned(sums[r]);
        }
        weights += kPanelStepBytes;
        offset += kStepBytes;
      } while (offset < end);
      const Ints factor = loadInts(factors + segment->group * kPanelStepBytes);
      UNROLL for (int r = 0; r < kRows; ++r) {
        UNROLL for (int p = 0; p < kParts; ++p) sums[r].part[p] = X::mulShortPairs(sums[r].part[p], factor.part[p]);
        storeInts(totals + r * kBlockColumns, loadInts(totals + r * kBlockColumns) + sums[r]);
      }
    }
  }

  void multiply(Tile& tile, uint8_t* scratch) const {
    for (Size panel = 0; panel < tile.panelCount; ++panel) {
      const uint8_t* weights = tile.weights + panel * layout.steps * kPanelStepBytes;
      const uint8_t* factors = scratch + layout.blockBytes() + panel * layout.groups * kPanelStepBytes;
      withRowCount(tile.rowCount, [&](auto rows) {
        withHalf(tile, panel, [&](auto half) {
          constexpr int kUsedParts = decltype(half)::value ? kParts / 2 : kParts;
          multiplyPanel<decltype(rows)::value, kUsedParts>(tile, weights, factors, tile.sums + panel * kLanes);
        });
      });
    }
  }
};

// Without VNNI, full-range bytes would saturate even a single pair, so both sides are widened to 16 bits: first the
// even bytes of every quad, then the odd ones.
template <class X>
struct WideRoute {
  const CodeLayout& layout;

  struct Step : ByteStep {
    static INLINE Sum add(Sum sum, Sum input, Sum weights) {
      UNROLL for (int p = 0; p < kParts; ++p) input.part[p] = X::mulShortPairs(input.part[p], weights.part[p]);
      return pinned(sum + input);
    }
  };

  Size groupSteps() const { return 0; }
  Size longestSegment() const { return kUncut; }
  Size rowBytes() const { return roundUp(2 * layout.steps * kStepBytes, kPanelStepBytes) + kPanelStepBytes; }
  Size scratchBytes() const { return 2 * layout.blockBytes() + kTileRows * rowBytes(); }

  const uint8_t* ready(const Piece& piece, uint8_t* scratch) const {
    const Size panelBytes = layout.steps * kPanelStepBytes;
    for (Size panel = 0; panel < piece.panels; ++panel) {
      const uint8_t* from = layout.bytesOf(piece) + panel * panelBytes;
      uint8_t* to = scratch + 2 * panel * panelBytes;
      for (Size at = 0; at < panelBytes; at += sizeof(typename X::I)) {
        X::storeInts(to + at, X::evenSigned(X::loadInts(from + at)));
        X::storeInts(to + panelBytes + at, X::oddSigned(X::loadInts(from + at)));
      }
    }
    return scratch;
  }

  void widenRow(const Tile& tile, const uint8_t* row, uint8_t* even) const {
    uint8_t* odd = even + layout.steps * kStepBytes;
    for (const Segment* segment = tile.segments; segment < tile.segments + tile.segmentCount; ++segment) {
      const auto* from = reinterpret_cast<const float*>(row + segment->offset);
      for (Size step = 0; step < segment->steps; step += X::kWidth) {
        const Size count = smaller(X::kWidth, segment->steps - step);
        const auto put = [count](uint8_t* to, typename X::I shorts) {
          if (count == X::kWidth) return X::storeInts(to, shorts);
          X::storeFirst(reinterpret_cast<float*>(to), X::fromBits(shorts), count);
        };
        const auto bytes = X::toBits(count == X::kWidth ? X::load(from + step) : X::loadFirst(from + step, count));
        put(even, X::evenUnsigned(bytes));
        put(odd, X::oddUnsigned(bytes));
        even += count * kStepBytes;
        odd += count * kStepBytes;
      }
    }
  }

  void multiply(Tile& tile, uint8_t* scratch) const {
    Tile wide = tile;
    for (Size r = 0; r < kTileRows; ++r) {
      uint8_t* row = scratch + 2 * layout.blockBytes() + smaller(r, tile.rowCount - 1) * rowBytes();
      if (r < tile.rowCount) widenRow(tile, tile.rows[r], row);
      wide.rows[r] = row;
    }
    const Segment whole{0, 2 * layout.steps, 0};
    wide.segments = &whole;
    wide.segmentCount = 1;
    wide.panelStride = whole.steps * kPanelStepBytes;
    multiplyTile<Step>(wide);
  }
};

}  // namespace
}  // namespace diffquant
