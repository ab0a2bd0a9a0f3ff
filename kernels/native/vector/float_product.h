#pragma once

#include "epilogue.h"

namespace diffquant {
namespace {

// A slab of this many steps of a block's weights takes 288 KB, which leaves room in a 512 KB L2 cache.
constexpr Size kSlabSteps = 1152;

inline void floatProduct(const FloatProduct& job, Workers& workers) {
  const Window& window = job.window;
  const Size depth = window.kernelH * window.kernelW * window.channels;
  const Segments segments = cutSegments(window, sizeof(float), 0, kSlabSteps, workers);
  const Partition partition(window, job.epilogue.columns, window.channels * sizeof(float), workers.count());
  workers.reserve(kChunkRows * kBlockColumns * sizeof(float));
  parallelFor(workers, partition.tasks(), partition.work(depth), [&](Size task, int thread) {
    const Piece piece = partition.piece(task);
    const ChunkRows rows(window, job.input, sizeof(float), piece);
    Tile tile{};
    setColumns(tile, piece.columns);
    tile.panelStride = depth * kPanelStepBytes;
    tile.weights = reinterpret_cast<const uint8_t*>(job.weights + piece.block * kBlockColumns * depth);
    const float* nextBlock = job.weights + (piece.block + 1) * kBlockColumns * depth;
    fetchAhead(tile, piece, piece.lastOfBlock && depth <= kSlabSteps ? nextBlock : nullptr,
               kBlockPanels * kPanelStepBytes);
    for (Size first = 0, end = 0; first < segments.count; first = end) {
      Size steps = 0;
      while (end < segments.count && steps + segments.list[end].steps <= kSlabSteps)
        steps += segments.list[end++].steps;
      tile.segments = segments.list + first;
      tile.segmentCount = end - first;
      tile.resume = first > 0;
      const bool finishing = end == segments.count;
      for (Size row = 0; row < piece.rows; row += kTileRows) {
        rows.select(tile, row, piece.rows);
        tile.sums =
            static_cast<float*>(workers.scratch(thread)) + (tile.resume || !finishing ? row : 0) * kBlockColumns;
        if (finishing) prefetchOutput(job.epilogue, piece, piece.firstRow + row, tile.rowCount);
        multiplyTile<FloatStep>(tile);
        if (!finishing) continue;
        finishTile(job.epilogue, piece.block, piece.firstRow + row, tile.rowCount, rows.sample + row, nullptr,
                   [sums = tile.sums](Size at, Floats(&values)[kTileRows]) LAMBDA_INLINE {
                     UNROLL for (int r = 0; r < kTileRows; ++r) values[r] = load(sums + r * kBlockColumns + at);
                   });
      }
      tile.weights += steps * kPanelStepBytes;
    }
  });
}

inline void packPanel(const PackFloats& job, Size panel) {
  const Size width = smaller(kLanes, job.columns - panel * kLanes);
  const float* from = job.input + panel * kLanes * job.columnStride;
  float* to = job.out + panel * kLanes * job.depth;
  if (job.columnStride == 1) {
    for (Size k = 0; k < job.depth; ++k) store(to + k * kLanes, load(from + k * job.depthStride, width));
    return;
  }
  if (width < kLanes) std::memset(to, 0, job.depth * kPanelStepBytes);
  transpose(from, job.columnStride, to, kLanes, width, job.depth);
}

// Where a step's columns are adjacent, a band of steps goes to all the panels, so that memory is read once and in
// order.
inline void packBand(const PackFloats& job, Size first, Size end) {
  const Size depth = job.depth, stride = job.depthStride;
  const float* from = job.input;
  float* to = job.out;
  forLanes(job.columns, [&](Size at, Size lanes) LAMBDA_INLINE {
    for (Size k = first; k < end; ++k) store(to + at * depth + k * kLanes, load(from + k * stride + at, lanes));
  });
}

inline void packFloats(const PackFloats& job, Workers& workers) {
  constexpr Size kBandSteps = 32;
  const Size work = job.columns * job.depth;
  if (job.columnStride != 1) {
    return parallelFor(workers, divideUp(job.columns, kLanes), work, [&](Size panel, int) { packPanel(job, panel); });
  }
  const Size band = roundUp(divideUp(kParallelWork / 2, job.columns), kBandSteps);
  parallelFor(workers, divideUp(job.depth, band), work,
              [&](Size task, int) { packBand(job, task * band, smaller(job.depth, (task + 1) * band)); });
}

}  // namespace
}  // namespace diffquant
