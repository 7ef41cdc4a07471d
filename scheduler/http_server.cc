#include "scheduler/http_server.h"

#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/write.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/read.hpp>
#include <boost/beast/http/string_body.hpp>
#include <thread>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "base/status_macros.h"
#include "scheduler/limits.h"
#include "scheduler/thread_pool.h"

namespace psa {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using boost::system::error_code;

// How long a refused client may go on sending. Closing a socket that has unread
// bytes resets it, and the client would lose the refusal.
constexpr std::chrono::seconds kLinger{5};
constexpr size_t kReadBytes = size_t{64} << 10;

class ReadyResponse final : public HttpResponse {
 public:
  explicit ReadyResponse(HttpPart whole) : whole_(std::move(whole)) {}
  std::optional<HttpPart> Next() override { return std::move(whole_); }

 private:
  HttpPart whole_;
};

// What the connections of one server share. Only `io`'s thread touches them.
struct Shared {
  const HttpHandler& handler;
  int connections = 0;
  asio::io_context io{1};
  ThreadPool handlers{4};
};

// One client. Its pending operations keep it alive.
class Connection : public std::enable_shared_from_this<Connection> {
 public:
  Connection(tcp::socket socket, Shared& shared)
      : shared_(shared), socket_(std::move(socket)), timer_(shared.io) {
    ++shared_.connections;
  }
  ~Connection() { --shared_.connections; }

  void Start() {
    error_code ignored;
    ignored = socket_.set_option(tcp::no_delay(true), ignored);
    ignored = socket_.non_blocking(true, ignored);
    if (shared_.connections > kMaxConnections) {
      return Refuse(503, absl::StrCat("the server has ", kMaxConnections,
                                      " connections open; try again later"));
    }
    ReadHeader();
  }

 private:
  // One request and its response.
  struct Exchange {
    http::request_parser<http::string_body> parser;
    HttpRequest request;
    std::unique_ptr<HttpResponse> response;
    bool head_only = false;
    bool chunked = true;
    bool keep_alive = false;
    bool header_sent = false;
    bool writing = false;
  };

  using Step = void (Connection::*)();
  // One type for all operations, so that each is compiled once.
  using OnDone = std::function<void(error_code, size_t)>;

  // Goes on with `step` if the operation succeeds.
  OnDone Then(Step step) {
    return [self = shared_from_this(), step](error_code error, size_t) {
      if (error) return self->Fail(error);
      (*self.*step)();
    };
  }

  void CloseAfter(std::chrono::seconds time) {
    timer_.expires_after(time);
    timer_.async_wait([weak = weak_from_this()](error_code cancelled) {
      const std::shared_ptr<Connection> self = weak.lock();
      if (self && !cancelled) self->Close();
    });
  }

  void ReadHeader() {
    exchange_ = std::make_shared<Exchange>();
    exchange_->parser.header_limit(kMaxHeaderBytes);
    exchange_->parser.body_limit(kMaxRequestBytes);
    CloseAfter(kHttpTimeout);
    http::async_read_header(socket_, input_, exchange_->parser,
                            Then(&Connection::OnHeader));
  }

  void OnHeader() {
    Exchange& exchange = *exchange_;
    const auto& header = exchange.parser.get();
    const std::string target = header.target();
    exchange.head_only = header.method() == http::verb::head;
    exchange.chunked = header.version() >= 11;
    exchange.request = {
        .method = exchange.head_only ? "GET" : header.method_string(),
        .path = target.substr(0, target.find('?')),
        .authorization = header[http::field::authorization]};

    if (std::optional<HttpPart> whole =
            shared_.handler.AnswerAtOnce(exchange.request)) {
      exchange.keep_alive = exchange.parser.is_done() && header.keep_alive();
      return Respond(Ready(*std::move(whole)));
    }
    if (absl::EqualsIgnoreCase(std::string(header[http::field::expect]),
                               "100-continue")) {
      return Write("HTTP/1.1 100 Continue\r\n\r\n", &Connection::ReadBody);
    }
    ReadBody();
  }

  void ReadBody() {
    // Beast reads 512 bytes at a time into a buffer that has no more room.
    input_.reserve(kReadBytes);
    http::async_read(socket_, input_, exchange_->parser,
                     Then(&Connection::OnBody));
  }

  void OnBody() {
    timer_.cancel();
    exchange_->keep_alive = exchange_->parser.keep_alive();
    HttpRequest request = std::move(exchange_->request);
    request.body = std::move(exchange_->parser.get().body());
    WatchForClose();
    shared_.handlers.Run([&shared = shared_, weak = weak_from_this(),
                          request = std::move(request)] {
      if (weak.expired()) return;
      const std::function<void()> wake = [&shared, weak] {
        asio::post(shared.io, [weak] {
          if (const auto self = weak.lock()) self->Pump();
        });
      };
      asio::post(shared.io, [weak, response = shared.handler.Answer(
                                       request, wake)]() mutable {
        if (const auto self = weak.lock()) {
          self->Respond(std::move(response));
        }
      });
    });
  }

  // Reads on while a response is made, since only a read tells that the client
  // has left. What it gets is the start of the next request.
  void WatchForClose() {
    socket_.async_wait(tcp::socket::wait_read,
                       [self = shared_from_this(),
                        watched = std::weak_ptr(exchange_)](error_code error) {
                         if (watched.expired()) return;
                         if (!error) {
                           self->input_.commit(self->socket_.read_some(
                               self->input_.prepare(kReadBytes), error));
                         }
                         if ((error && error != asio::error::would_block) ||
                             self->input_.size() > kMaxRequestBytes) {
                           return self->Close();
                         }
                         self->WatchForClose();
                       });
  }

  void Respond(std::unique_ptr<HttpResponse> response) {
    if (!socket_.is_open()) return;
    exchange_->response = std::move(response);
    Pump();
  }

  void Pump() {
    if (!exchange_ || !exchange_->response || exchange_->writing) return;
    const std::optional<HttpPart> part = exchange_->response->Next();
    if (!part) return;
    if (part->last) exchange_->response.reset();
    exchange_->writing = true;
    CloseAfter(kHttpTimeout);
    Write(Frame(*part),
          part->last ? &Connection::OnResponseSent : &Connection::OnPartSent);
  }

  std::string Frame(const HttpPart& part) {
    Exchange& exchange = *exchange_;
    std::string bytes;
    if (!std::exchange(exchange.header_sent, true)) {
      if (part.last) exchange.chunked = false;
      // HTTP/1.0 can end a stream only by closing.
      if (!part.last && !exchange.chunked) exchange.keep_alive = false;
      bytes = Header(part);
    }
    if (exchange.head_only) return bytes;
    if (!exchange.chunked) return bytes + part.body;
    if (!part.body.empty()) {
      absl::StrAppend(&bytes, absl::Hex(part.body.size()), "\r\n", part.body,
                      "\r\n");
    }
    return part.last ? bytes + "0\r\n\r\n" : bytes;
  }

  std::string Header(const HttpPart& part) const {
    const std::string reason =
        http::obsolete_reason(http::int_to_status(part.status));
    std::string header =
        absl::StrCat("HTTP/1.1 ", part.status, " ", reason, "\r\nConnection: ",
                     exchange_->keep_alive ? "keep-alive" : "close", "\r\n");
    for (const auto& [name, value] : part.headers) {
      absl::StrAppend(&header, name, ": ", value, "\r\n");
    }
    if (part.last) {
      absl::StrAppend(&header, "Content-Length: ", part.body.size(), "\r\n");
    } else if (exchange_->chunked) {
      header += "Transfer-Encoding: chunked\r\n";
    }
    return header + "\r\n";
  }

  void Write(std::string bytes, Step step) {
    output_ = std::move(bytes);
    asio::async_write(socket_, asio::buffer(output_), Then(step));
  }

  void OnPartSent() {
    timer_.cancel();
    exchange_->writing = false;
    Pump();
  }

  void OnResponseSent() {
    const bool keep_alive = std::exchange(exchange_, nullptr)->keep_alive;
    output_ = {};
    error_code ignored;
    ignored = socket_.cancel(ignored);  // Ends WatchForClose.
    if (keep_alive) return ReadHeader();
    ignored = socket_.shutdown(tcp::socket::shutdown_send, ignored);
    CloseAfter(kLinger);
    Discard();
  }

  void Discard() {
    input_.clear();
    socket_.async_read_some(input_.prepare(kReadBytes),
                            Then(&Connection::Discard));
  }

  void Fail(error_code error) {
    if (error == http::error::body_limit) {
      return Refuse(413, absl::StrCat("the body has more than ",
                                      kMaxRequestBytes, " bytes"));
    }
    if (error == http::error::header_limit) {
      return Refuse(431, absl::StrCat("the header has more than ",
                                      kMaxHeaderBytes, " bytes"));
    }
    const error_code left = http::error::end_of_stream;
    if (error.category() != left.category() || error == left) return Close();
    Refuse(400, "the request is not HTTP/1.1: " + error.message());
  }

  void Refuse(int status, const std::string& cause) {
    exchange_ = std::make_shared<Exchange>();
    Respond(Ready(shared_.handler.Refusal(status, cause)));
  }

  void Close() {
    if (exchange_) exchange_->response.reset();
    error_code ignored;
    ignored = socket_.close(ignored);
  }

  Shared& shared_;
  tcp::socket socket_;
  asio::steady_timer timer_;
  boost::beast::flat_buffer input_;
  std::string output_;
  std::shared_ptr<Exchange> exchange_;
};

class HttpListener final : public Listener {
 public:
  explicit HttpListener(const HttpHandler& handler) : shared_{handler} {}

  ~HttpListener() override {
    if (!thread_.joinable()) return;
    asio::post(shared_.io, [this] {
      acceptor_.close();
      timer_.expires_after(shared_.connections > 0 ? kShutdownGrace
                                                   : kShutdownGrace.zero());
      timer_.async_wait([this](error_code) { shared_.io.stop(); });
    });
    thread_.join();
  }

  absl::Status Listen(const std::string& host, int port) {
    try {
      const tcp::endpoint endpoint =
          *tcp::resolver(shared_.io)
               .resolve(host, std::to_string(port), tcp::resolver::passive)
               .begin();
      acceptor_ = tcp::acceptor(shared_.io, endpoint);
      port_ = acceptor_.local_endpoint().port();
    } catch (const boost::system::system_error& error) {
      return absl::UnavailableError(
          absl::StrCat("cannot listen for HTTP on port ", port, " of ", host,
                       ": ", error.code().message()));
    }
    Accept();
    thread_ = std::thread([this] { shared_.io.run(); });
    return absl::OkStatus();
  }

  int port() const override { return port_; }

 private:
  void Accept() {
    if (!acceptor_.is_open()) return;
    acceptor_.async_accept([this](error_code error, tcp::socket socket) {
      if (!error) {
        std::make_shared<Connection>(std::move(socket), shared_)->Start();
        Accept();
      } else if (acceptor_.is_open()) {
        // Out of descriptors, most likely: trying again at once would spin.
        timer_.expires_after(std::chrono::milliseconds(100));
        timer_.async_wait([this](error_code) { Accept(); });
      }
    });
  }

  Shared shared_;
  tcp::acceptor acceptor_{shared_.io};
  asio::steady_timer timer_{shared_.io};
  int port_ = 0;
  std::thread thread_;
};

}  // namespace

std::unique_ptr<HttpResponse> Ready(HttpPart whole) {
  return std::make_unique<ReadyResponse>(std::move(whole));
}

absl::StatusOr<std::unique_ptr<Listener>> ListenForHttp(
    const std::string& host, int port, const HttpHandler& handler) {
  auto listener = std::make_unique<HttpListener>(handler);
  PSA_RETURN_IF_ERROR(listener->Listen(host, port));
  return listener;
}

}  // namespace psa
