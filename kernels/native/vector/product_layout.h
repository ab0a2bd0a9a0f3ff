// How a product is cut into tasks, tiles and segments. A convolution is never unfolded: a row is a pointer to a pixel.
#pragma once

#include "../workers.h"
#include "tile.h"

namespace diffquant {
namespace {

constexpr Size kChunkRows = 16 * kTileRows;

// A block of 64 columns by a chunk of rows.
struct Piece {
  Size block, columns, panels, firstRow, rows;
  bool lastOfBlock;  // and another block follows
};

// Consecutive tasks share a block of weights, which stays in the L2 cache while a band of rows passes by.
class Partition {
 public:
  Partition(const Window& window, Size columns, Size rowBytes, int threads)
      : rows_(window.batch * window.outH * window.outW), columns_(columns), panels_(divideUp(columns, kLanes)) {
    blocks_ = divideUp(panels_, kBlockPanels);
    const Size tiles = divideUp(rows_, kTileRows);
    // Tall inputs are split between the threads by rows, as the kernels before and after split them.
    const Size bandRows = larger(kShortestBand, kBandBytes / rowBytes);
    bands_ = rows_ >= threads * smaller(kShortestBand, columns) ? roundUp(divideUp(rows_, bandRows), threads) : 1;
    const Size fewestChunks = divideUp(kTasksPerThread * threads, blocks_ * bands_);
    chunks_ = larger(divideUp(tiles, bands_ * (kChunkRows / kTileRows)), smaller(fewestChunks, tiles / bands_));
  }

  Size tasks() const { return bands_ * blocks_ * chunks_; }
  Size work(Size depth) const { return rows_ * panels_ * depth; }

  Piece piece(Size task) const {
    const Size block = task / chunks_ % blocks_, chunk = task / (chunks_ * blocks_) * chunks_ + task % chunks_;
    const Size first = chunkStart(chunk), columns = smaller(kBlockColumns, columns_ - block * kBlockColumns);
    const bool lastOfBlock = task % chunks_ == chunks_ - 1 && block + 1 < blocks_;
    return {block, columns, divideUp(columns, kLanes), first, chunkStart(chunk + 1) - first, lastOfBlock};
  }

 private:
  static constexpr Size kShortestBand = 512, kBandBytes = 256 * 1024, kTasksPerThread = 8;

  Size chunkStart(Size chunk) const {
    return smaller(rows_, divideUp(rows_, kTileRows) * chunk / (bands_ * chunks_) * kTileRows);
  }

  Size rows_, columns_, panels_, blocks_, bands_, chunks_;
};

// Spreads the fetching of the weights at `next`, which take `bytesPerStep`, over all the tiles of a piece.
inline void fetchAhead(Tile& tile, const Piece& piece, const void* next, Size bytesPerStep) {
  const Size passes = divideUp(piece.rows, kTileRows) * divideUp(piece.panels, Isa::kTilePanels);
  tile.upcoming = reinterpret_cast<uintptr_t>(next);
  tile.upcomingStep = next ? smaller(kPanelStepBytes, divideUp(bytesPerStep, passes)) : 0;
}

struct ChunkRows {
  const uint8_t* input[kChunkRows];
  Size sample[kChunkRows], line[kChunkRows];

  ChunkRows(const Window& window, const void* base, Size valueBytes, const Piece& piece) {
    const Size pixels = window.outH * window.outW;
    Size b = piece.firstRow / pixels, y = piece.firstRow % pixels / window.outW, x = piece.firstRow % window.outW;
    for (Size row = 0; row < piece.rows; ++row) {
      const Size pixel = (b * window.height + y * window.strideH) * window.width + x * window.strideW;
      input[row] = static_cast<const uint8_t*>(base) + pixel * window.pixelStride * valueBytes;
      sample[row] = b;
      line[row] = b * window.outH + y;
      if (++x < window.outW) continue;
      x = 0;
      if (++y < window.outH) continue;
      y = 0;
      ++b;
    }
  }

  void select(Tile& tile, Size first, Size total) const {
    tile.rowCount = smaller(kTileRows, total - first);
    UNROLL for (int r = 0; r < kTileRows; ++r) tile.rows[r] = input[first + smaller(r, tile.rowCount - 1)];
  }
};

struct Segments {
  const Segment* list;
  Size count;
};

// Cuts the reduction axis at taps, at every `groupSteps` within a tap (0 for no groups), and after `longest` steps.
inline Segments cutSegments(const Window& window, Size valueBytes, Size groupSteps, Size longest, Workers& workers) {
  const Size tapSteps = window.channels * valueBytes / kStepBytes, span = groupSteps ? groupSteps : tapSteps;
  const Size most = window.kernelH * window.kernelW * divideUp(tapSteps, span) * divideUp(span, longest);
  auto* list = static_cast<Segment*>(workers.shared(most * sizeof(Segment)));
  Size count = 0, group = 0;
  for (Size tap = 0; tap < window.kernelH * window.kernelW; ++tap) {
    const Size pixel = tap / window.kernelW * window.dilationH * window.width + tap % window.kernelW * window.dilationW;
    for (Size start = 0; start < tapSteps; start += span, ++group) {
      const Size end = smaller(tapSteps, start + span);
      for (Size step = start; step < end; step += longest) {
        const Segment next{pixel * window.pixelStride * valueBytes + step * kStepBytes, smaller(longest, end - step),
                           group};
        Segment* last = count && !groupSteps ? &list[count - 1] : nullptr;
        if (last && last->offset + last->steps * kStepBytes == next.offset && last->steps + next.steps <= longest) {
          last->steps += next.steps;
        } else {
          list[count++] = next;
        }
      }
    }
  }
  return {list, count};
}

}  // namespace
}  // namespace diffquant
