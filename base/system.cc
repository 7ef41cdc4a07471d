#include "base/system.h"

#include <pwd.h>
#include <sched.h>
#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <iterator>
#include <optional>
#include <set>
#include <vector>

#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"

namespace psa {
namespace {

// Empty if the file is missing.
std::vector<std::string> Words(const std::string& path) {
  std::ifstream file(path);
  return {std::istream_iterator<std::string>(file), {}};
}

// Nothing for a word that is no number, such as a limit of "max".
std::optional<int64_t> NumberAt(const std::string& path, size_t index) {
  const std::vector<std::string> words = Words(path);
  int64_t number = 0;
  if (index < words.size() && absl::SimpleAtoi(words[index], &number))
    return number;
  return std::nullopt;
}

std::optional<int64_t> NumberAfter(const std::string& path,
                                   const std::string& key) {
  const std::vector<std::string> words = Words(path);
  return NumberAt(path, std::ranges::find(words, key) - words.begin() + 1);
}

// This process's cgroup (version 2) and those above it, whose limits all apply.
std::vector<std::string> Cgroups(const std::string& root) {
  const std::string mount = root + "/sys/fs/cgroup";
  std::vector<std::string> folders = {mount};
  for (const std::string& entry : Words(root + "/proc/self/cgroup")) {
    if (!absl::StartsWith(entry, "0::")) continue;
    for (std::filesystem::path group = entry.substr(3);
         group.has_relative_path(); group = group.parent_path()) {
      folders.push_back(mount + group.string());
    }
  }
  return folders;
}

}  // namespace

std::string Variable(const std::string& name, const std::string& fallback) {
  const char* const value = std::getenv(name.c_str());
  return value != nullptr && *value != '\0' ? value : fallback;
}

std::string ExpandHome(const std::string& path) {
  if (!path.starts_with('~')) return path;
  const size_t slash = std::min(path.find('/'), path.size());
  const std::string user = path.substr(1, slash - 1);
  std::string home = user.empty() ? Variable("HOME") : "";
  if (home.empty()) {
    const passwd* account =
        user.empty() ? getpwuid(getuid()) : getpwnam(user.c_str());
    if (account == nullptr) return path;
    home = account->pw_dir;
  }
  return home + path.substr(slash);
}

int64_t AvailableMemoryBytes(const std::string& root) {
  const std::optional<int64_t> kibibytes =
      NumberAfter(root + "/proc/meminfo", "MemAvailable:");
  int64_t available = kibibytes
                          ? *kibibytes * 1024
                          : sysconf(_SC_AVPHYS_PAGES) * sysconf(_SC_PAGESIZE);
  for (const std::string& group : Cgroups(root)) {
    const std::optional<int64_t> limit = NumberAt(group + "/memory.max", 0);
    if (!limit) continue;
    // Cached files count as used, but give way.
    const int64_t used =
        NumberAt(group + "/memory.current", 0).value_or(0) -
        NumberAfter(group + "/memory.stat", "inactive_file").value_or(0) -
        NumberAfter(group + "/memory.stat", "active_file").value_or(0);
    available = std::min(available, std::max<int64_t>(0, *limit - used));
  }
  return available;
}

int UsableCores(const std::string& root) {
  cpu_set_t allowed;
  if (sched_getaffinity(0, sizeof(allowed), &allowed) != 0)
    return sysconf(_SC_NPROCESSORS_ONLN);
  std::set<std::string> cores;
  for (int cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    if (!CPU_ISSET(cpu, &allowed)) continue;
    const std::vector<std::string> siblings =
        Words(absl::StrCat(root, "/sys/devices/system/cpu/cpu", cpu,
                           "/topology/thread_siblings_list"));
    cores.insert(siblings.empty() ? absl::StrCat(cpu) : siblings[0]);
  }
  int64_t usable = cores.size();
  for (const std::string& group : Cgroups(root)) {
    const std::optional<int64_t> quota = NumberAt(group + "/cpu.max", 0);
    const std::optional<int64_t> period = NumberAt(group + "/cpu.max", 1);
    if (quota && period > 0) usable = std::min(usable, *quota / *period);
  }
  return std::max<int64_t>(1, usable);
}

int64_t ResidentBytes(int pid) {
  int64_t size = 0, pages = 0;
  std::ifstream(absl::StrCat("/proc/", pid, "/statm")) >> size >> pages;
  return pages * getpagesize();
}

std::string FormatBytes(int64_t bytes) {
  double amount = bytes;
  for (const char* unit : {"KiB", "MiB", "GiB"}) {
    amount /= 1024;
    if (amount < 1024) return absl::StrFormat("%.1f %s", amount, unit);
  }
  return absl::StrFormat("%.1f TiB", amount / 1024);
}

}  // namespace psa
