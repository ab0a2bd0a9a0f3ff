#include "workers.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#if defined(__linux__)
#include <sched.h>
#endif

#if defined(__x86_64__) || defined(_M_X64)
#include <emmintrin.h>
#define DIFFQUANT_PAUSE _mm_pause
#else
#define DIFFQUANT_PAUSE std::this_thread::yield
#endif

namespace diffquant {
namespace {

using Clock = std::chrono::steady_clock;

// A waiting thread keeps its core for this long, and then offers it to whatever else could run there.
constexpr auto kHoldTime = std::chrono::microseconds(200);
// Then it sleeps. Long enough to bridge the JavaScript between two kernels, short enough that an idle process sleeps.
constexpr auto kSpinTime = std::chrono::microseconds(500);
// A helper that is preempted in mid-task holds up the whole job for a time slice. So it offers its core between tasks,
// more often than the system would take it.
constexpr auto kTurnTime = std::chrono::microseconds(1000);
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

#if defined(__linux__)
int currentCore() { return sched_getcpu(); }

// With no core idle, Linux is content to leave a helper on its caller's, where it only takes the caller's time.
void leaveCore(int core) {
  cpu_set_t allowed;
  if (core < 0 || core != currentCore() || sched_getaffinity(0, sizeof allowed, &allowed) != 0) return;
  cpu_set_t others = allowed;
  CPU_CLR(core, &others);
  if (CPU_COUNT(&others) == 0 || sched_setaffinity(0, sizeof others, &others) != 0) return;
  sched_setaffinity(0, sizeof allowed, &allowed);
}
#else
int currentCore() { return -1; }
void leaveCore(int) {}
#endif

// Where threads wait for a condition on atomic variables. Whoever makes it true calls `notify`.
class alignas(64) Signal {
 public:
  template <class Condition>
  void await(const Condition& holds) {
    if (holds()) return;
    const auto began = Clock::now();
    for (Clock::duration waited{}; waited < kSpinTime; waited = Clock::now() - began) {
      if (waited > kHoldTime) std::this_thread::yield();
      for (int pause = 0; pause < kPausesPerCheck; ++pause) {
        if (holds()) return;
        DIFFQUANT_PAUSE();
      }
    }
    std::unique_lock<std::mutex> lock(mutex_);
    for (hasSleepers_ = true; !holds(); hasSleepers_ = true) sleep(lock);
  }

  void notify() {
    if (!hasSleepers_) return;
    // A thread that has set the flag is asleep by the time that the mutex is free.
    mutex_.lock();
    hasSleepers_ = false;
    mutex_.unlock();
    changed_.notify_all();
  }

 private:
  void sleep(std::unique_lock<std::mutex>& lock) {
#if defined(__GLIBCXX__) && defined(__linux__)
    // GCC 12 gave `wait` a new symbol version, which older distributions lack.
    pthread_cond_wait(changed_.native_handle(), lock.mutex()->native_handle());
#else
    changed_.wait(lock);
#endif
  }

  std::atomic<bool> hasSleepers_{false};
  std::mutex mutex_;
  std::condition_variable changed_;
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
  std::atomic<int> callerCore{-1};
  alignas(64) std::atomic<int> busy{0};
  alignas(64) std::atomic<bool> stopping{false};
  Signal opened, finished;

  // Does tasks until none is left, and says so, or until `mustPause`.
  template <class Condition>
  bool drain(int thread, const Condition& mustPause) {
    for (size_t step = 0; step < shares.size(); ++step) {
      Share& share = shares[(thread + step) % shares.size()];
      while (share.next.load(std::memory_order_relaxed) < share.end) {
        const Size index = share.next.fetch_add(1, std::memory_order_relaxed);
        if (index < share.end) task(context, index, thread);
        if (mustPause()) return false;
      }
    }
    return true;
  }

  void serve(int thread) {
    auto turnEnd = Clock::now() + kTurnTime;
    const auto turnIsOver = [&] { return Clock::now() > turnEnd; };
    while (!stopping) {
      const uint64_t seen = epoch;
      bool drained = true;
      if (seen % 2 == 1) {
        leaveCore(callerCore);
        ++busy;
        if (epoch == seen) drained = drain(thread, turnIsOver);
        if (--busy == 0) finished.notify();
      }
      if (drained) {
        opened.await([&] { return epoch != seen || stopping; });
      } else {
        std::this_thread::yield();
        turnEnd = Clock::now() + kTurnTime;
      }
    }
  }

  void stop() {
    stopping = true;
    opened.notify();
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
  try {
    for (int thread = 1; thread < threads; ++thread) state_->threads.emplace_back(&State::serve, state_, thread);
  } catch (const std::system_error&) {
    // A container may limit the number of threads. Those that did start take the others' shares.
  }
}

void Workers::run(Size tasks, Task task, const void* context) {
  State& state = *state_;
  state.task = task;
  state.context = context;
  for (int thread = 0; thread < count(); ++thread) {
    state.shares[thread].next.store(tasks * thread / count(), std::memory_order_relaxed);
    state.shares[thread].end = tasks * (thread + 1) / count();
  }
  state.callerCore.store(currentCore(), std::memory_order_relaxed);
  ++state.epoch;
  state.opened.notify();
  state.drain(0, [] { return false; });
  ++state.epoch;
  state.finished.await([&] { return state.busy == 0; });
}

void* Workers::shared(Size bytes) { return state_->shared.grow(bytes); }

void Workers::reserve(Size bytesPerThread) {
  for (Block& block : state_->scratch) block.grow(bytesPerThread);
}

void* Workers::scratch(int thread) const { return state_->scratch[thread].data(); }

}  // namespace diffquant
