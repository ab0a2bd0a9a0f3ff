// Runs several pools at once through jobs, sleeps and resizes. Built with ThreadSanitizer, which finds any data race.
#include <chrono>
#include <cstdio>
#include <random>
#include <thread>
#include <vector>

#include "../../kernels/native/workers.h"

using namespace diffquant;

namespace {

constexpr int kCallers = 3, kJobs = 1500;

// The number of tasks that did not run exactly once.
int mistakesOfCaller(unsigned seed) {
  std::mt19937 random(seed);
  // Longer than a thread spins and than a helper's turn.
  const auto nap = [] { std::this_thread::sleep_for(std::chrono::microseconds(1500)); };
  Workers workers;
  int mistakes = 0;
  for (int job = 0; job < kJobs; ++job) {
    if (job % 100 == 0) workers.resize(1 + random() % 6);
    if (random() % 20 == 0) nap();
    std::vector<int> runs(random() % 40);
    const Size slowTask = random() % 200;
    workers.reserve(sizeof(Size));
    parallelFor(workers, runs.size(), kParallelWork, [&](Size task, int thread) {
      *static_cast<Size*>(workers.scratch(thread)) = task;
      if (task == slowTask) nap();
      ++runs[*static_cast<Size*>(workers.scratch(thread))];
    });
    for (const int count : runs) mistakes += count != 1;
  }
  return mistakes;
}

}  // namespace

int main() {
  int mistakes[kCallers], total = 0;
  std::vector<std::thread> callers;
  for (int caller = 0; caller < kCallers; ++caller) {
    callers.emplace_back([&, caller] { mistakes[caller] = mistakesOfCaller(caller); });
  }
  for (int caller = 0; caller < kCallers; ++caller) {
    callers[caller].join();
    total += mistakes[caller];
  }
  std::printf("the pool ran %d jobs, with %d mistakes\n", kCallers * kJobs, total);
  return total > 0;
}
