#include "base/net/tcp_host.h"

#include <netdb.h>
#include <sys/socket.h>

#include <cerrno>
#include <cstring>
#include <memory>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/strip.h"
#include "base/file_descriptor.h"
#include "base/status_macros.h"

namespace psa {
namespace {

using AddressList = std::unique_ptr<addrinfo, void (*)(addrinfo*)>;

absl::StatusOr<AddressList> LookUp(const std::string& name, int port) {
  const addrinfo hints = {.ai_socktype = SOCK_STREAM};
  addrinfo* list = nullptr;
  const int error =
      getaddrinfo(name.c_str(), std::to_string(port).c_str(), &hints, &list);
  if (error == 0) return AddressList(list, freeaddrinfo);
  return absl::InvalidArgumentError(absl::StrCat(
      "cannot resolve --host \"", name, "\": ", gai_strerror(error)));
}

}  // namespace

absl::StatusOr<TcpHost> TcpHost::Resolve(absl::string_view name) {
  name = absl::StripSuffix(absl::StripPrefix(name, "["), "]");
  PSA_ASSIGN_OR_RETURN(const AddressList list, LookUp(std::string(name), 0));
  const addrinfo* chosen = list.get();
  while (chosen->ai_family != AF_INET && chosen->ai_next != nullptr) {
    chosen = chosen->ai_next;
  }
  char address[NI_MAXHOST] = "";
  getnameinfo(chosen->ai_addr, chosen->ai_addrlen, address, sizeof(address),
              nullptr, 0, NI_NUMERICHOST);
  return TcpHost(address);
}

std::string TcpHost::With(int port) const {
  return absl::StrContains(address_, ':')
             ? absl::StrCat("[", address_, "]:", port)
             : absl::StrCat(address_, ":", port);
}

bool TcpHost::is_loopback() const {
  return absl::StartsWith(address_, "127.") || address_ == "::1";
}

absl::Status TcpHost::CheckFree(int port, absl::string_view flag) const {
  if (port < 0 || port > 65535) {
    return absl::InvalidArgumentError(
        absl::StrCat(flag, " must be in [0, 65535], not ", port));
  }
  PSA_ASSIGN_OR_RETURN(const AddressList list, LookUp(address_, port));
  const FileDescriptor probe(
      socket(list->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const int on = 1;
  if (probe.valid() &&
      setsockopt(probe.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) == 0 &&
      bind(probe.get(), list->ai_addr, list->ai_addrlen) == 0) {
    return absl::OkStatus();
  }
  const int error = errno;
  const bool port_at_fault = error == EADDRINUSE || error == EACCES;
  return absl::UnavailableError(
      absl::StrCat("cannot listen on ", With(port), ": ", std::strerror(error),
                   "; choose another with ", port_at_fault ? flag : "--host"));
}

}  // namespace psa
