// What the machine, and any container around this process, allows it.

#ifndef PSA_BASE_SYSTEM_H_
#define PSA_BASE_SYSTEM_H_

#include <cstdint>
#include <map>
#include <string>

namespace psa {

// Environment variables by name.
using Environment = std::map<std::string, std::string>;

// An environment variable, or `fallback` if that is unset or empty.
std::string Variable(const std::string& name, const std::string& fallback = "");

// Expands a leading ~ or ~USER as a shell does.
std::string ExpandHome(const std::string& path);

// Memory that can be taken without swapping or passing a cgroup's limit. `root`
// goes before /proc and /sys, for tests.
int64_t AvailableMemoryBytes(const std::string& root = "");

// The physical cores that this process may run on, within its cgroup's quota.
// Hardware threads of one core count once: they share its vector units.
int UsableCores(const std::string& root = "");

// The memory of a process that is in RAM, shared pages included.
int64_t ResidentBytes(int pid);

// Such as "1.5 GiB".
std::string FormatBytes(int64_t bytes);

}  // namespace psa

#endif  // PSA_BASE_SYSTEM_H_
