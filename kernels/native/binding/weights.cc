#include <algorithm>
#include <vector>

#include "../code_packing.h"
#include "call.h"

namespace diffquant {
namespace {

WeightGrid readGridShape(Call& call) {
  WeightGrid grid{};
  grid.rows = call.size("rows");
  grid.taps = call.size("taps");
  grid.channels = call.size("channels");
  grid.groupSize = call.integer("groupSize", 0);
  grid.bits = static_cast<int>(call.integer("bits", 2, 8));
  require(grid.groupSize % kQuad == 0, "groupSize must be a multiple of 4");
  require(grid.groupSize == 0 || grid.bits < 8, "8-bit codes leave no room for a group's multiplier");
  return grid;
}

Size countOf(const WeightGrid& grid) { return times({grid.rows, grid.taps, grid.channels}); }
Size groupsOf(const WeightGrid& grid) {
  return times({grid.taps, grid.groupSize ? divideUp(grid.channels, grid.groupSize) : 1});
}

int8_t* readMultipliers(Call& call, const WeightGrid& grid) {
  int8_t* multipliers = call.array<int8_t>("multipliers", grid.groupSize ? times({grid.rows, groupsOf(grid)}) : 0);
  return grid.groupSize ? multipliers : nullptr;
}

void readGridArrays(Call& call, WeightGrid& grid) {
  grid.weights = call.array<float>("weights", countOf(grid));
  grid.scales = call.array<float>("scales", grid.rows);
  grid.multipliers = readMultipliers(call, grid);
}

}  // namespace

void fitGrid(Call& call) {
  FitGrid job{};
  job.grid = readGridShape(call);
  job.search = call.flag("search");
  readGridArrays(call, job.grid);
  job.importance = call.optionalArray<float>("importance", job.grid.taps * job.grid.channels);
  call.runtime().kernels->fitGrid(job, call.runtime().workers);
}

void roundToGrid(Call& call) {
  RoundToGrid job{};
  job.grid = readGridShape(call);
  const Size depth = times({job.grid.taps, job.grid.channels});
  job.turns = call.integer("turns", 1, depth);
  readGridArrays(call, job.grid);
  job.codes = call.array<int8_t>("codes", countOf(job.grid));
  // Copied, because it indexes memory and could overlap the output.
  std::vector<int32_t> order;
  if (const int32_t* given = call.optionalArray<int32_t>("order", job.turns)) {
    order.assign(given, given + job.turns);
    require(std::all_of(order.begin(), order.end(), [depth](int32_t column) { return column >= 0 && column < depth; }),
            "order names a column that does not exist");
    job.order = order.data();
  }
  job.feedback = call.optionalArray<float>("feedback", times({job.turns, job.turns}));
  call.runtime().kernels->roundToGrid(job, call.runtime().workers);
}

void writeCodes(Call& call) {
  const Size count = call.size("count");
  const int bits = static_cast<int>(call.integer("bits", 2, 8));
  const int8_t* codes = call.array<int8_t>("codes", count);
  writeCodeStream(codes, count, bits, call.array<uint8_t>("stream", divideUp(count * bits, 8)));
}

void packCodes(Call& call) {
  const WeightGrid grid = readGridShape(call);
  PackCodes job{grid.rows, grid.taps, grid.channels, grid.groupSize, grid.bits, {}, {}, {}, {}, {}};
  const bool nibbles = grid.bits <= 4;
  const Size columns = roundUp(grid.rows, kLanes), depth = times({grid.taps, roundUp(grid.channels, kQuad)});
  require(depth <= INT32_MAX / (255 * 128), "the sum could overflow 32 bits");
  job.stream = call.array<uint8_t>("stream", divideUp(countOf(grid) * grid.bits, 8));
  job.multipliers = readMultipliers(call, grid);
  if (job.multipliers) {
    const int limit = largestMultiplier(grid.bits);
    require(std::all_of(job.multipliers, job.multipliers + grid.rows * groupsOf(grid),
                        [limit](int8_t multiplier) { return multiplier >= -limit && multiplier <= limit; }),
            "a multiplier is too large for its codes");
  }
  job.data = call.array<uint8_t>("data", times({columns, depth}) / (nibbles ? 2 : 1));
  job.panelMultipliers = call.array<int8_t>("panelMultipliers", nibbles ? times({columns, groupsOf(grid)}) : 0);
  job.sums = call.array<int32_t>("sums", columns);
  packCodes(job, call.runtime().workers);
}

}  // namespace diffquant
