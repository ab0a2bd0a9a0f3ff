#include "../doubles.h"
#include "call.h"

namespace diffquant {

Window readWindow(Call& call) {
  Window window{};
  window.batch = call.size("batch");
  window.height = call.size("height");
  window.width = call.size("width");
  window.channels = call.size("channels");
  window.pixelStride = call.integer("pixelStride", 0);
  window.kernelH = call.size("kernelH");
  window.kernelW = call.size("kernelW");
  window.strideH = call.size("strideH");
  window.strideW = call.size("strideW");
  window.dilationH = call.size("dilationH");
  window.dilationW = call.size("dilationW");
  const Size spareH = window.height - extent(window.kernelH, window.dilationH, 1);
  const Size spareW = window.width - extent(window.kernelW, window.dilationW, 1);
  require(spareH >= 0 && spareW >= 0, "the kernel is larger than the input");
  window.outH = spareH / window.strideH + 1;
  window.outW = spareW / window.strideW + 1;
  return window;
}

Size inputLength(const Window& window) {
  return extent(times({window.batch, window.height, window.width}), window.pixelStride, window.channels);
}

Size depthOf(const Window& window) { return times({window.kernelH, window.kernelW, window.channels}); }
Size rowsOf(const Window& window) { return times({window.batch, window.outH, window.outW}); }

namespace {

// Reads the last of the options and the first of the arrays. `out` holds `outRowsEach` rows for each of the window's.
Epilogue readEpilogue(Call& call, const Window& window, Size outRowsEach = 1) {
  Epilogue epilogue{};
  const Size columns = epilogue.columns = call.size("columns");
  epilogue.activation = call.choice<Activation>("activation");
  epilogue.outStride = call.integer("outStride", columns);
  const Size shiftStride = call.integer("shiftStride", 0), gateStride = call.integer("gateStride", 0);
  const Size residualStride = call.integer("residualStride", 0), partialStride = call.integer("partialStride", 0);
  epilogue.out = call.array<float>("out", extent(times({rowsOf(window), outRowsEach}), epilogue.outStride, columns));
  epilogue.bias = call.optionalArray<float>("bias", columns);
  epilogue.shift = call.optionalRows("shift", window.batch, shiftStride, columns);
  epilogue.gate = call.optionalRows("gate", window.batch, gateStride, columns);
  epilogue.residual = call.optionalRows("residual", rowsOf(window), residualStride, columns);
  epilogue.partial = call.optionalRows("partial", rowsOf(window), partialStride, columns);
  return epilogue;
}

// Makes the product fill every other pixel of every other line, of an output twice as large each way.
void selectPhase(IntegerProduct& job, Size down, Size across) {
  Epilogue& epilogue = job.epilogue;
  const Size lineFloats = 2 * job.window.outW * epilogue.outStride;
  job.input += (down * job.window.width + across) * job.window.pixelStride;
  epilogue.out += down * lineFloats + across * epilogue.outStride;
  epilogue.outStride *= 2;
  epilogue.lineGap = lineFloats;
}

}  // namespace

void floatProduct(Call& call) {
  FloatProduct job{};
  job.window = readWindow(call);
  job.epilogue = readEpilogue(call, job.window);
  job.input = call.array<float>("input", inputLength(job.window));
  job.weights = call.array<float>("weights", times({roundUp(job.epilogue.columns, kLanes), depthOf(job.window)}));
  call.runtime().kernels->floatProduct(job, call.runtime().workers);
}

void integerProduct(Call& call) {
  IntegerProduct job{};
  Window& window = job.window = readWindow(call);
  PackedCodes& weights = job.weights;
  job.scalesPerRow = call.flag("scalesPerRow");
  job.largestInput = static_cast<int>(call.integer("largestInput", 1, 255));
  weights.nibbles = call.flag("nibbles");
  weights.largest = static_cast<int>(call.integer("largestWeight", 1, weights.nibbles ? 8 : 128));
  weights.groupSize = call.size("groupSize");
  require(window.channels % kQuad == 0 && weights.groupSize % kQuad == 0, "widths must be padded to multiples of 4");
  // No array bounds a wider group, and scratch memory is sized by it.
  weights.groupSize = smaller(weights.groupSize, window.channels);
  require(depthOf(window) <= INT32_MAX / (255 * 128), "the sum could overflow 32 bits");
  // From 1, since 0 stands for an ordinary product.
  const Size phase = call.integer("phase", 0, 4) - 1;
  if (phase >= 0) {
    const bool isTwoByTwo = window.kernelH == 2 && window.kernelW == 2 && window.outH == window.height - 1 &&
                            window.outW == window.width - 1;
    require(isTwoByTwo && --window.outH > 0 && --window.outW > 0, "a phase takes a padded input and a 2x2 window");
  }
  job.epilogue = readEpilogue(call, window, phase >= 0 ? 4 : 1);

  const Size columns = roundUp(job.epilogue.columns, kLanes), scales = job.scalesPerRow ? rowsOf(window) : window.batch;
  const Size groups = window.kernelH * window.kernelW * divideUp(window.channels, weights.groupSize);
  job.input = call.array<uint8_t>("input", inputLength(window));
  job.inputScales = call.array<float>("inputScales", scales);
  job.inputZeros = call.array<int32_t>("inputZeros", scales);
  weights.data = call.array<uint8_t>("weights", times({columns, depthOf(window)}) / (weights.nibbles ? 2 : 1));
  weights.multipliers = call.array<int8_t>("multipliers", weights.nibbles ? times({columns, groups}) : 0);
  weights.sums = call.array<int32_t>("sums", columns);
  weights.scales = call.array<float>("scales", columns);
  if (phase >= 0) selectPhase(job, phase / 2, phase % 2);
  call.runtime().kernels->integerProduct(job, call.runtime().workers);
}

void winograd(Call& call) {
  Winograd job{};
  Stage& stage = job.stage;
  stage.batch = call.size("batch");
  stage.height = call.size("height");
  stage.width = call.size("width");
  stage.channels = call.size("channels");
  readPrologue(call, stage, "inputActivation");
  stage.upsample = call.integer("upsample", 1, 2);
  const Size inputStride = call.integer("inputStride", 0);
  require(stage.channels % kLanes == 0, "the channels must be a multiple of 16");
  Window window{};
  window.batch = stage.batch;
  window.outH = stage.height * stage.upsample;
  window.outW = stage.width * stage.upsample;
  job.epilogue = readEpilogue(call, window);
  require(!job.epilogue.partial.data, "there can be no partial sum");
  stage.input = call.rows("input", times({stage.batch, stage.height, stage.width}), inputStride, stage.channels);
  stage.gain = call.optionalArray<float>("gain", stage.channels);
  stage.bias = call.optionalArray<float>("normBias", stage.channels);
  const Size columns = job.epilogue.columns;
  job.weights = call.array<float>("weights", times({roundUp(columns, kLanes), 9, stage.channels}));
  job.transformed =
      call.array<float>("transformed", times({roundUp(columns, 4 * kLanes), kWinogradPoints, stage.channels}));
  call.runtime().kernels->winograd(job, call.runtime().workers);
}

void packFloats(Call& call) {
  PackFloats job{};
  job.columns = call.size("columns");
  job.depth = call.size("depth");
  job.columnStride = call.integer("columnStride", 0);
  job.depthStride = call.integer("depthStride", 0);
  require(job.columnStride == 1 || job.depthStride == 1, "one axis must be contiguous");
  job.input = call.array<float>("input", extent(job.columns, job.columnStride, extent(job.depth, job.depthStride, 1)));
  job.out = call.array<float>("out", times({roundUp(job.columns, kLanes), job.depth}));
  call.runtime().kernels->packFloats(job, call.runtime().workers);
}

void doubleProduct(Call& call) {
  DoubleProduct job{};
  job.rows = call.integer("rows", 0);
  job.columns = call.integer("columns", 0);
  job.depth = call.integer("depth", 0);
  job.saving = call.choice<Saving>("saving");
  job.a = call.array<double>("a", times({job.rows, job.depth}));
  job.b = call.array<double>("b", times({job.columns, job.depth}));
  job.out = call.array<double>("out", times({job.rows, job.columns}));
  if (job.rows > 0 && job.columns > 0 && job.depth > 0) doubleProduct(job, call.runtime().workers);
}

void reflect(Call& call) {
  Reflection job{};
  job.size = call.size("size");
  job.stride = call.integer("stride", job.size);
  job.v = call.array<double>("v", job.size);
  job.matrix = call.array<double>("matrix", extent(job.size, job.stride, job.size));
  reflect(job, call.runtime().workers);
}

}  // namespace diffquant
