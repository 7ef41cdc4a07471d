// The files of the page, which embed.sh builds into the binary.

#ifndef PSA_SCHEDULER_PAGE_FILES_H_
#define PSA_SCHEDULER_PAGE_FILES_H_

#include <span>
#include <string_view>

namespace psa::scheduler {

struct PageFile {
  std::string_view name;
  std::string_view content;
};

std::span<const PageFile> PageFiles();

}  // namespace psa::scheduler

#endif  // PSA_SCHEDULER_PAGE_FILES_H_
