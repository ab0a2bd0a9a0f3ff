// A product whose reduction runs over pixels. The input is never unfolded: a row is a pointer to one tap's channel.
#pragma once

#include "../training_jobs.h"
#include "product_layout.h"

namespace diffquant {
namespace {

// Each step reads another cache line of the input, and wide rows share few cache sets, so slabs are short.
constexpr Size kSlabPixels = 256;

inline Segments cutLines(const Window& window, Workers& workers) {
  const Size perLine = divideUp(window.outW, kSlabPixels), count = window.batch * window.outH * perLine;
  auto* list = static_cast<Segment*>(workers.shared(count * sizeof(Segment)));
  for (Size index = 0; index < count; ++index) {
    const Size line = index / perLine, x = index % perLine * kSlabPixels;
    const Size y = line / window.outH * window.height + line % window.outH * window.strideH;
    const Size pixel = y * window.width + x * window.strideW;
    list[index] = {pixel * window.pixelStride * kStepBytes, smaller(kSlabPixels, window.outW - x), 0};
  }
  return {list, count};
}

inline void weightGradient(const WeightGradient& job, Workers& workers) {
  // A task reads all the pixels, so it takes as many rows as the threads leave it and the L2 cache holds sums for.
  constexpr Size kFewestRows = 8 * kTileRows, kMostRows = 18 * kFewestRows;
  const Window& window = job.window;
  const Size depth = window.kernelH * window.kernelW * window.channels,
             pixels = window.batch * window.outH * window.outW;
  const Size blocks = divideUp(job.columns, kBlockColumns), threads = workers.count();
  const Size wanted = roundUp(divideUp(depth, kMostRows), blocks % threads ? threads : 1);
  const Size chunk = roundUp(divideUp(depth, wanted), kFewestRows), chunks = divideUp(depth, chunk);
  const Segments lines = cutLines(window, workers);
  workers.reserve(chunk * kBlockColumns * sizeof(float));
  parallelFor(workers, blocks * chunks, pixels * depth, [&](Size task, int thread) {
    const Size column = task / chunks * kBlockColumns, width = smaller(kBlockColumns, job.columns - column);
    const Size firstRow = task % chunks * chunk, rows = smaller(chunk, depth - firstRow);
    auto* sums = static_cast<float*>(workers.scratch(thread));
    const uint8_t* starts[kMostRows];
    for (Size row = 0; row < rows; ++row) {
      const Size tap = (firstRow + row) / window.channels, channel = (firstRow + row) % window.channels;
      const Size pixel =
          tap / window.kernelW * window.dilationH * window.width + tap % window.kernelW * window.dilationW;
      starts[row] = reinterpret_cast<const uint8_t*>(job.input + pixel * window.pixelStride + channel);
    }
    const Size inputStep = window.strideW * window.pixelStride * kStepBytes;
    Tile tile{};
    setColumns(tile, width);
    tile.panelStride = pixels * kPanelStepBytes;
    tile.weights = reinterpret_cast<const uint8_t*>(job.gradient + column * pixels);
    for (Size first = 0, end = 0; first < lines.count; first = end) {
      Size steps = 0;
      while (end < lines.count && steps + lines.list[end].steps <= kSlabPixels) steps += lines.list[end++].steps;
      tile.segments = lines.list + first;
      tile.segmentCount = end - first;
      tile.resume = first > 0;
      for (Size row = 0, panel = 0; row < rows; row += kTileRows) {
        tile.rowCount = smaller(kTileRows, rows - row);
        for (Size r = 0; r < kTileRows; ++r) tile.rows[r] = starts[row + smaller(r, tile.rowCount - 1)];
        tile.sums = sums + row * kBlockColumns;
        // A tile that starts on a cache line of the input asks for a later one; the others, for the next gradients.
        if (row % kLanes < kTileRows || panel == tile.panelCount) {
          const Size later = row + 2 * kLanes, line = later < rows ? first : smaller(end, lines.count - 1);
          tile.upcoming = reinterpret_cast<uintptr_t>(starts[later % rows]) + lines.list[line].offset;
          tile.upcomingStep = inputStep;
        } else {
          tile.upcoming =
              reinterpret_cast<uintptr_t>(tile.weights) + steps * kPanelStepBytes + panel++ * tile.panelStride;
          tile.upcomingStep = kPanelStepBytes;
        }
        multiplyTile<FloatStep>(tile, inputStep);
      }
      tile.weights += steps * kPanelStepBytes;
    }
    transpose(sums, kBlockColumns, job.out + column * depth + firstRow, depth, rows, width);
  });
}

}  // namespace
}  // namespace diffquant
