// A persistent thread pool with reusable scratch memory, for one caller. It gives way to other work on its cores.
#pragma once

#include "jobs.h"

namespace diffquant {

class Workers {
 public:
  using Task = void (*)(const void* context, Size index, int thread);

  Workers();
  ~Workers();
  Workers(const Workers&) = delete;
  Workers& operator=(const Workers&) = delete;

  int count() const;
  void resize(int threads);

  // Each thread starts on its own contiguous share of the indices, which keeps its rows in its cache from one kernel to
  // the next, and then helps the others.
  void run(Size tasks, Task task, const void* context);

  // Both blocks are 64-byte aligned and last until the next request of their kind. Request them before `run`.
  void* shared(Size bytes);
  void reserve(Size bytesPerThread);
  void* scratch(int thread) const;

 private:
  struct State;
  State* state_;
};

namespace {

// Waking a thread costs about as much as this many simple operations.
constexpr Size kParallelWork = 16384;

template <class Body>
void parallelFor(Workers& workers, Size tasks, Size totalWork, const Body& body) {
  if (tasks == 1 || totalWork < kParallelWork) {
    for (Size index = 0; index < tasks; ++index) body(index, 0);
    return;
  }
  const auto task = [](const void* context, Size index, int thread) {
    (*static_cast<const Body*>(context))(index, thread);
  };
  workers.run(tasks, task, &body);
}

}  // namespace
}  // namespace diffquant
