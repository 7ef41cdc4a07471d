#include "base/net/admin_socket.h"

#include <unistd.h>

#include <fstream>
#include <set>
#include <sstream>
#include <utility>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "base/net/secret.h"
#include "base/net/tcp_host.h"

namespace psa {
namespace {

constexpr char kPrefix[] = "psa-admin";

std::pair<absl::string_view, absl::string_view> SplitHostAndPort(
    absl::string_view address) {
  const size_t colon = address.rfind(':');
  if (colon == address.npos) return {address, ""};
  return {address.substr(0, colon), address.substr(colon + 1)};
}

}  // namespace

std::string NewAdminSocketName(absl::string_view address) {
  // Short enough to leave room for any IPv6 address.
  return absl::StrCat(kPrefix, "/", geteuid(), "/", address, "/",
                      NewSecret().substr(0, 16));
}

std::vector<AdminSocket> ParseAdminSockets(absl::string_view listing,
                                           uid_t user) {
  const std::string mark = absl::StrCat(" @", kPrefix, "/", user, "/");
  // A name has a line for each connection too.
  std::set<absl::string_view> seen;
  std::vector<AdminSocket> sockets;
  for (const absl::string_view line : absl::StrSplit(listing, '\n')) {
    const size_t start = line.find(mark);
    if (start == line.npos) continue;
    const absl::string_view name = line.substr(start + 2);
    const std::vector<std::string> parts = absl::StrSplit(name, '/');
    if (parts.size() == 4 && seen.insert(name).second)
      sockets.push_back({std::string(name), parts[2]});
  }
  return sockets;
}

std::vector<AdminSocket> ListAdminSockets() {
  std::ostringstream listing;
  listing << std::ifstream("/proc/net/unix").rdbuf();
  return ParseAdminSockets(listing.str(), geteuid());
}

bool Reaches(absl::string_view target, absl::string_view address) {
  const auto [target_host, target_port] = SplitHostAndPort(target);
  const auto [host, port] = SplitHostAndPort(address);
  if (target_port != port) return false;
  const absl::StatusOr<TcpHost> dialled = TcpHost::Resolve(target_host);
  if (!dialled.ok()) return false;
  if (host == SplitHostAndPort(dialled->With(0)).first) return true;
  // Only this machine's own addresses can be bound.
  return (host == "0.0.0.0" || host == "[::]") &&
         dialled->CheckFree(0, "").ok();
}

}  // namespace psa
