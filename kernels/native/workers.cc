#include "workers.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

#if defined(__x86_64__) || defined(_M_X64)
#include <emmintrin.h>
#define DIFFQUANT_PAUSE _mm_pause
#else
#define DIFFQUANT_PAUSE std::this_thread::yield
#endif

namespace diffquant {
namespace {

// Long enough to bridge the JavaScript between two kernels, short enough that an idle process sleeps.
constexpr auto kSpinTime = std::chrono::microseconds(500);
constexpr int kPausesPerCheck = 64;

struct alignas(64) CacheLine {
  char bytes[64];
};

class Block {
 public:
  void* data() const { return lines_.get(); }

  void* grow(Size bytes) {
    const Size needed = divideUp(bytes, sizeof(CacheLine));
    if (needed > size_) {
      lines_ = std::make_unique<CacheLine[]>(needed);
      size_ = needed;
    }
    return data();
  }

 private:
  std::unique_ptr<CacheLine[]> lines_;
  Size size_ = 0;
};

struct alignas(64) Share {
  std::atomic<Size> next{0};
  Size end = 0;
};

}  // namespace

struct Workers::State {
  std::vector<std::thread> threads;
  std::vector<Share> shares{1};
  std::vector<Block> scratch{1};
  Block shared;
  Task task = nullptr;
  const void* context = nullptr;
  // Odd while a job is open. A thread that wakes late finds it closed, so the caller never waits for a sleeper.
  alignas(64) std::atomic<uint64_t> epoch{0};
  alignas(64) std::atomic<int> busy{0};
  alignas(64) std::atomic<int> sleepers{0};
  std::atomic<bool> stopping{false};
  std::mutex mutex;
  std::condition_variable wake;

  void drain(int thread) {
    for (size_t step = 0; step < shares.size(); ++step) {
      Share& share = shares[(thread + step) % shares.size()];
      while (share.next.load(std::memory_order_relaxed) < share.end) {
        const Size index = share.next.fetch_add(1, std::memory_order_relaxed);
        if (index < share.end) task(context, index, thread);
      }
    }
  }

  void awaitChange(uint64_t seen) {
    const auto changed = [&] { return epoch != seen || stopping; };
    const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
    do {
      for (int pause = 0; pause < kPausesPerCheck; ++pause) {
        if (changed()) return;
        DIFFQUANT_PAUSE();
      }
    } while (std::chrono::steady_clock::now() < deadline);
    std::unique_lock<std::mutex> lock(mutex);
    ++sleepers;
    wake.wait(lock, changed);
    --sleepers;
  }

  void serve(int thread) {
    for (uint64_t seen = 0; !stopping; awaitChange(seen)) {
      seen = epoch;
      if (seen % 2 == 0) continue;
      ++busy;
      if (epoch == seen) drain(thread);
      --busy;
    }
  }

  void wakeAll() {
    std::lock_guard<std::mutex> lock(mutex);
    wake.notify_all();
  }

  void stop() {
    stopping = true;
    wakeAll();
    for (std::thread& thread : threads) thread.join();
    threads.clear();
    stopping = false;
  }
};

Workers::Workers() : state_(new State) {}

Workers::~Workers() {
  state_->stop();
  delete state_;
}

int Workers::count() const { return static_cast<int>(state_->shares.size()); }

void Workers::resize(int threads) {
  if (threads == count()) return;
  state_->stop();
  state_->scratch.resize(threads);
  state_->shares = std::vector<Share>(threads);
  for (int thread = 1; thread < threads; ++thread) state_->threads.emplace_back(&State::serve, state_, thread);
}

void Workers::run(Size tasks, Task task, const void* context) {
  State& state = *state_;
  state.task = task;
  state.context = context;
  for (int thread = 0; thread < count(); ++thread) {
    state.shares[thread].next.store(tasks * thread / count(), std::memory_order_relaxed);
    state.shares[thread].end = tasks * (thread + 1) / count();
  }
  ++state.epoch;
  if (state.sleepers > 0) state.wakeAll();
  state.drain(0);
  ++state.epoch;
  for (int spins = 1; state.busy > 0; ++spins) {
    DIFFQUANT_PAUSE();
    if (spins % (16 * kPausesPerCheck) == 0) std::this_thread::yield();
  }
}

void* Workers::shared(Size bytes) { return state_->shared.grow(bytes); }

void Workers::reserve(Size bytesPerThread) {
  for (Block& block : state_->scratch) block.grow(bytesPerThread);
}

void* Workers::scratch(int thread) const { return state_->scratch[thread].data(); }

}  // namespace diffquant
