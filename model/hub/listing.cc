#include "model/hub/listing.h"

#include <algorithm>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/status_macros.h"
#include "base/text/json_field.h"
#include "model/errors.h"

namespace psa::model {
namespace {

constexpr size_t kMaxFiles = 100'000;
constexpr int kMaxPages = 1000;

bool StaysInside(absl::string_view path) {
  for (const absl::string_view part : absl::StrSplit(path, '/')) {
    if (part.empty() || part == "." || part == "..") return false;
  }
  return !absl::StrContains(path, '\0');
}

absl::StatusOr<std::string> ReadCommit(absl::string_view body) {
  PSA_ASSIGN_OR_RETURN(const JsonField json, JsonField::Parse(body));
  std::string commit(json["sha"].String());
  if (!IsHash(commit, kGitHashDigits)) json["sha"].Reject("is no commit");
  PSA_RETURN_IF_ERROR(json.status());
  return commit;
}

absl::Status AddFiles(absl::string_view body, std::vector<HubFile>& files) {
  PSA_ASSIGN_OR_RETURN(const JsonField json, JsonField::Parse(body));
  for (const JsonField& entry : json.Items(kMaxFiles - files.size())) {
    if (entry["type"].String() != "file") continue;
    const JsonField large = entry["lfs"];
    const HubFile& file = files.emplace_back(
        std::string(entry["path"].String()),
        large["size"].Or(entry["size"]).Integer({}, 0, int64_t{1} << 44),
        std::string((large ? large : entry)["oid"].String("")));
    if (!StaysInside(file.path)) entry["path"].Reject("leaves the repository");
    if (!IsHash(file.oid, large ? kSha256Digits : kGitHashDigits))
      files.back().oid.clear();
  }
  return json.status();
}

}  // namespace

bool IsHash(absl::string_view text, size_t digits) {
  return text.size() == digits &&
         text.find_first_not_of("0123456789abcdef") == text.npos;
}

absl::StatusOr<HubListing> ListRepository(HubHttp& http,
                                          const std::string& repo) {
  constexpr char kPlace[] = "the hub's answer";
  const std::string api = "/api/models/" + repo;
  PSA_ASSIGN_OR_RETURN(HubHttp::Page page,
                       http.GetPage(api + "/revision/main"));
  const absl::StatusOr<std::string> commit = ReadCommit(page.body);
  if (!commit.ok()) return Locate(kPlace, commit.status());

  HubListing listing = {*commit};
  page.next = "?recursive=true";
  for (int pages = 0; !page.next.empty(); ++pages) {
    if (pages == kMaxPages)
      return Malformed("the hub's list of files has over ", kMaxPages,
                       " pages");
    PSA_ASSIGN_OR_RETURN(
        page, http.GetPage(absl::StrCat(api, "/tree/", *commit, page.next)));
    if (const absl::Status status = AddFiles(page.body, listing.files);
        !status.ok())
      return Locate(kPlace, status);
  }
  return listing;
}

}  // namespace psa::model
