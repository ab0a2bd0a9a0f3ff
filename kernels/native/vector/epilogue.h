// Turns a tile of sums into output, so that bias, activation, gate and residual need no pass of their own.
#pragma once

#include "functions.h"
#include "product_layout.h"

namespace diffquant {
namespace {

NOINLINE void activateInPlace(Activation activation, float* values, Size vectors) {
  withActivation(activation, [&](auto kind) {
    for (Size at = 0; at < vectors * kLanes; at += kLanes) store(values + at, activate(load(values + at), kind));
  });
}

template <bool kPartial, class ReadPanel>
INLINE void finishPanels(const Epilogue& epilogue, Size block, Size firstRow, Size rows, const Size* samples,
                         const Size* lines, const ReadPanel& readPanel) {
  const Size column = block * kBlockColumns, width = smaller(kBlockColumns, epilogue.columns - column);
  const Epilogue e = epilogue;
  float* out[kTileRows];
  UNROLL for (int r = 0; r < kTileRows; ++r) {
    const Size own = smaller(r, rows - 1);
    out[r] = e.out + (firstRow + own) * e.outStride + (lines ? lines[own] * e.lineGap : 0) + column;
  }
  const auto finishPanel = [&](Size at, Size count, Size lanes) LAMBDA_INLINE {
    Floats y[kTileRows];
    readPanel(at, y);
    const auto eachRow = [count](const auto& body) LAMBDA_INLINE {
      UNROLL for (int r = 0; r < kTileRows; ++r) {
        if (r < count) body(r);
      }
    };
    const auto read = [&](Rows source, Size row)
                          LAMBDA_INLINE { return load(source.data + row * source.stride + column + at, lanes); };
    if constexpr (kPartial) eachRow([&](int r) LAMBDA_INLINE { y[r] = y[r] + read(e.partial, firstRow + r); });
    if (e.bias) {
      const Floats bias = load(e.bias + column + at, lanes);
      eachRow([&](int r) LAMBDA_INLINE { y[r] = y[r] + bias; });
    }
    if (e.shift.data) eachRow([&](int r) LAMBDA_INLINE { y[r] = y[r] + read(e.shift, samples[r]); });
    if (e.activation != Activation::none) {
      float spilled[kTileRows * kLanes];
      eachRow([&](int r) LAMBDA_INLINE { store(spilled + r * kLanes, y[r]); });
      activateInPlace(e.activation, spilled, count);
      eachRow([&](int r) LAMBDA_INLINE { y[r] = load(spilled + r * kLanes); });
    }
    if (e.gate.data) eachRow([&](int r) LAMBDA_INLINE { y[r] = y[r] * read(e.gate, samples[r]); });
    if (e.residual.data) eachRow([&](int r) LAMBDA_INLINE { y[r] = y[r] + read(e.residual, firstRow + r); });
    eachRow([&](int r) LAMBDA_INLINE { store(out[r] + at, y[r], lanes); });
  };
  Size at = 0;
  for (; rows == kTileRows && at + kLanes <= width; at += kLanes) finishPanel(at, kTileRows, kLanes);
  for (; at < width; at += kLanes) finishPanel(at, rows, width - at);
}

// `readPanel(offset, values)` gives the products of six rows at a column offset in the block. A test for a partial sum
// inside the loop would cost the short products that have none a twentieth of their speed.
template <class ReadPanel>
INLINE void finishTile(const Epilogue& epilogue, Size block, Size firstRow, Size rows, const Size* samples,
                       const Size* lines, const ReadPanel& readPanel) {
  if (epilogue.partial.data) return finishPanels<true>(epilogue, block, firstRow, rows, samples, lines, readPanel);
  finishPanels<false>(epilogue, block, firstRow, rows, samples, lines, readPanel);
}

// Asks for a tile's output and residual lines before its sums are computed, so that they arrive in time.
INLINE void prefetchOutput(const Epilogue& epilogue, const Piece& piece, Size firstRow, Size rows, Size line = 0) {
  const Size column = piece.block * kBlockColumns;
  for (Size row = firstRow; row < firstRow + rows; ++row) {
    for (Size at = column; at < column + piece.panels * kLanes; at += kLanes) {
      PREFETCH(epilogue.out + row * epilogue.outStride + line * epilogue.lineGap + at);
      if (epilogue.residual.data) PREFETCH(epilogue.residual.data + row * epilogue.residual.stride + at);
    }
  }
}

}  // namespace
}  // namespace diffquant
