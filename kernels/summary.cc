#include "kernels/summary.h"

#include <map>

namespace psa::kernels {
namespace {

std::map<absl::string_view, Summary>& Registry() {
  static auto* const registry = new std::map<absl::string_view, Summary>;
  return *registry;
}

}  // namespace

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
