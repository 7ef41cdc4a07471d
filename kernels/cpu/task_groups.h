#ifndef PSA_KERNELS_CPU_TASK_GROUPS_H_
#define PSA_KERNELS_CPU_TASK_GROUPS_H_

#include <algorithm>
#include <vector>

namespace psa::kernels::cpu {

// Numbers the tasks of several groups consecutively, so that one parallel loop
// covers them all.
class TaskGroups {
 public:
  void Clear() { ends_.clear(); }
  void Add(int tasks) { ends_.push_back(total() + tasks); }

  int total() const { return ends_.empty() ? 0 : ends_.back(); }
  int first(int group) const { return group == 0 ? 0 : ends_[group - 1]; }

  // Calls body(group, begin, end) for each group with tasks in [begin, end),
  // with the tasks numbered within the group.
  template <typename Body>
  void Split(int begin, int end, const Body& body) const {
    while (begin < end) {
      const int group = std::ranges::upper_bound(ends_, begin) - ends_.begin();
      const int stop = std::min(end, ends_[group]);
      body(group, begin - first(group), stop - first(group));
      begin = stop;
    }
  }

 private:
  std::vector<int> ends_;
};

}  // namespace psa::kernels::cpu

#endif  // PSA_KERNELS_CPU_TASK_GROUPS_H_
