#ifndef PSA_BASE_TEXT_PROGRESS_BAR_H_
#define PSA_BASE_TEXT_PROGRESS_BAR_H_

#include <functional>
#include <string>

#include "absl/time/time.h"

namespace psa {

// Is told what is being done, and the share of the whole job that is done.
using OnProgress = std::function<void(const std::string& stage, double done)>;

// Shows progress on standard error: a bar on a terminal, and elsewhere a line
// for each stage. The bar is wiped when this is destroyed.
class ProgressBar {
 public:
  ProgressBar();
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar();

  // Valid for as long as this object lives.
  OnProgress Callback();

 private:
  void Show(const std::string& stage, double done);

  const bool on_terminal_;
  std::string stage_;
  absl::Time drawn_ = absl::InfinitePast();
};

}  // namespace psa

#endif  // PSA_BASE_TEXT_PROGRESS_BAR_H_
