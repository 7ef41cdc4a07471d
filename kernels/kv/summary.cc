#include "kernels/kv/summary.h"

#include <map>

namespace psa::kernels {
namespace {

std::map<absl::string_view, Summary>& Registry() {
  static auto* const registry = new std::map<absl::string_view, Summary>;
  return *registry;
}

}  // namespace

void Summary::Write(const BlockView& block, int head_size,
                    std::byte* summary) const {
  float floats[kBlockTokens * kMaxHeadSize];
  ReadKeys(block, head_size, floats);
  build(floats, head_size, reinterpret_cast<Half*>(summary));
  if (form != SummaryForm::kSketch) return;
  ReadValues(block, head_size, floats);
  WriteMeanValue(floats, head_size, summary);
}

bool RegisterSummary(const Summary& summary) {
  return Registry().emplace(summary.name, summary).second;
}

const Summary* FindSummary(absl::string_view name) {
  const auto found = Registry().find(name);
  return found == Registry().end() ? nullptr : &found->second;
}

std::vector<std::string> SummaryNames() {
  std::vector<std::string> names;
  for (const auto& [name, summary] : Registry()) names.emplace_back(name);
  return names;
}

}  // namespace psa::kernels
