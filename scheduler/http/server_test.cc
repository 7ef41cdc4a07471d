#include "scheduler/http/server.h"

#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>

#include <atomic>
#include <map>
#include <thread>

#include "absl/strings/str_cat.h"
#include "base/file_descriptor.h"
#include "gtest/gtest.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

// Keeps every thread that takes a POST until it is let go.
class SlowHandler final : public HttpHandler {
 public:
  std::optional<HttpPart> AnswerAtOnce(
      const HttpRequest& request) const override {
    if (request.method == "GET") return HttpPart{};
    return std::nullopt;
  }
  std::unique_ptr<HttpResponse> Answer(
      const HttpRequest& /*request*/,
      const std::function<void()>& /*wake*/) const override {
    ++answers;
    may_go.wait(false);
    return Ready({});
  }
  HttpPart Refusal(int status, absl::string_view cause) const override {
    return {.status = status, .body = std::string(cause)};
  }

  mutable std::atomic<int> answers = 0;
  std::atomic<bool> may_go = false;
};

class HttpServerTest : public testing::Test {
 protected:
  static constexpr int kThreads = 4;

  ~HttpServerTest() override { LetGo(); }

  void LetGo() {
    handler.may_go = true;
    handler.may_go.notify_all();
  }

  FileDescriptor Send(absl::string_view bytes) {
    FileDescriptor client(socket(AF_INET, SOCK_STREAM, 0));
    const sockaddr_in address = {
        AF_INET, htons(server->port()), {htonl(INADDR_LOOPBACK)}};
    EXPECT_EQ(connect(client.get(), reinterpret_cast<const sockaddr*>(&address),
                      sizeof(address)),
              0);
    EXPECT_EQ(send(client.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL),
              std::ssize(bytes));
    return client;
  }

  static std::string Post(size_t bytes) {
    return absl::StrCat("POST / HTTP/1.1\r\nContent-Length: ", bytes,
                        "\r\n\r\n", std::string(bytes, ' '));
  }

  // Empty if the server closed the connection without an answer.
  static std::string StatusFrom(const FileDescriptor& client) {
    char line[12];
    if (recv(client.get(), line, sizeof(line), MSG_WAITALL) <= 0) return "";
    return {line + 9, 3};
  }

  SlowHandler handler;
  const std::unique_ptr<Listener> server =
      ListenForHttp("127.0.0.1", 0, handler).value();
};

TEST_F(HttpServerTest, BodiesPastTheBoundAreRefusedAndSmallOnesAreNot) {
  const std::string large = Post(kMaxRequestBytes);
  constexpr int kFit = kMaxBytesInFlight / kMaxRequestBytes;
  std::vector<FileDescriptor> clients(kFit + 2);
  for (FileDescriptor& client : clients) client = Send(large);
  const FileDescriptor small = Send(Post(1000));
  EXPECT_EQ(StatusFrom(Send("GET / HTTP/1.1\r\n\r\n")), "200");
  // More has been sent than fits, so some client is refused with no answer
  // given.
  std::vector<pollfd> events;
  events.reserve(clients.size());
  for (const FileDescriptor& client : clients)
    events.push_back({client.get(), POLLIN});
  ASSERT_GT(poll(events.data(), events.size(), /*timeout=*/60'000), 0);
  LetGo();
  EXPECT_EQ(StatusFrom(small), "200");
  std::map<std::string, int> statuses;
  for (const FileDescriptor& client : clients) ++statuses[StatusFrom(client)];
  // A body's buffer may be up to twice its size.
  EXPECT_GE(statuses["200"], kFit / 2 - 1);
  EXPECT_GE(statuses["503"], 1);
  EXPECT_EQ(statuses["200"] + statuses["503"], std::ssize(clients));
  EXPECT_EQ(StatusFrom(Send(large)), "200");
}

TEST_F(HttpServerTest, AQueuedRequestGoesWithItsClient) {
  std::vector<FileDescriptor> busy(kThreads);
  for (FileDescriptor& client : busy) client = Send(Post(1));
  while (handler.answers < kThreads) std::this_thread::yield();
  const std::string large = Post(kMaxRequestBytes);
  for (size_t sent = 0; sent <= kMaxBytesInFlight; sent += kMaxRequestBytes) {
    const FileDescriptor client = Send(large);
    shutdown(client.get(), SHUT_WR);
    ASSERT_EQ(StatusFrom(client), "");
  }
  LetGo();
  EXPECT_EQ(StatusFrom(Send(large)), "200");
  EXPECT_EQ(handler.answers, kThreads + 1);
}

}  // namespace
}  // namespace psa::scheduler
