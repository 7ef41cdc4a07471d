#include "scheduler/http/server.h"

#include <array>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/ssl/stream.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/thread_pool.hpp>
#include <boost/asio/write.hpp>
#include <boost/beast/core/buffers_to_string.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http/buffer_body.hpp>
#include <boost/beast/http/parser.hpp>
#include <boost/beast/http/serializer.hpp>
#include <boost/beast/http/string_body.hpp>
#include <list>
#include <thread>

#include "absl/strings/match.h"
#include "absl/strings/str_cat.h"
#include "absl/time/clock.h"
#include "absl/time/time.h"
#include "base/status_macros.h"
#include "scheduler/api/byte_budget.h"
#include "scheduler/limits.h"

namespace psa::scheduler {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using asio::ip::tcp;
using boost::system::error_code;
using Clock = std::chrono::steady_clock;

// How long a refused client may go on sending. Closing a socket that has unread
// bytes resets it, and the client would lose the refusal.
constexpr std::chrono::seconds kLinger{5};
constexpr size_t kReadBytes = size_t{16} << 10;

class ReadyResponse final : public HttpResponse {
 public:
  explicit ReadyResponse(HttpPart whole) : whole_(std::move(whole)) {}
  std::optional<HttpPart> Next() override { return std::move(whole_); }

 private:
  HttpPart whole_;
};

// Beast's own would take the whole of Content-Length before it has come.
struct GrowingBody : http::string_body {
  // NOLINTNEXTLINE(readability-identifier-naming): Beast looks for this name.
  struct reader : http::string_body::reader {
    using http::string_body::reader::reader;
    // NOLINTNEXTLINE(bugprone-derived-method-shadowing-base-method)
    void init(const boost::optional<uint64_t>& /*length*/, error_code& error) {
      error = {};
    }
  };
};

class Connection;

// Threads that run the handler, and the connections that wait for one. A
// request stays with its connection until then, and so goes when that closes.
struct Lane {
  explicit Lane(int threads) : idle(threads), pool(threads) {}

  int idle;
  std::list<std::weak_ptr<Connection>> waiting;
  asio::thread_pool pool;
};

// What the connections of one server share. Only `io`'s thread touches them.
struct Shared {
  const HttpHandler& handler;
  int connections = 0;
  ByteBudget budget;
  std::optional<asio::ssl::context> tls;
  asio::io_context io{1};
  Lane posts{4};
  // Apart, so that scrapes neither wait for long prompts nor hold them up.
  Lane gets{1};
};

// One client. Its pending operations keep it alive. A read is always among
// them, even while a response is made, since only a read tells that the client
// left.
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
    const bool one_too_many = shared_.connections > kMaxConnections;
    if (!shared_.tls) return Begin(one_too_many);
    CloseAfter(one_too_many ? kLinger : kClientTimeout);
    tls_.emplace(socket_, *shared_.tls);
    tls_->async_handshake(
        asio::ssl::stream_base::server,
        [self = shared_from_this(), one_too_many](error_code error) {
          if (!error) self->Begin(one_too_many);
        });
  }

 private:
  enum class Stage { kHeader, kBody, kAnswer, kLinger };

  // One request and its response.
  struct Exchange {
    explicit Exchange(ByteBudget& budget) : body_bytes(budget) {}

    ByteBudget::Share body_bytes;
    http::request_parser<GrowingBody> parser;
    HttpRequest request;
    std::unique_ptr<HttpResponse> response;
    http::response<http::buffer_body> message;
    http::response_serializer<http::buffer_body> serializer{message};
    bool head_only = false;
    bool can_chunk = true;
    bool keep_alive = false;
    bool writing = false;
  };

  using Step = void (Connection::*)();
  // One type for all operations, so that each is compiled once.
  using OnDone = std::function<void(error_code, size_t)>;

  // Goes on with `step` if the operation succeeds.
  OnDone Then(Step step) {
    return [self = shared_from_this(), step](error_code error, size_t) {
      if (error) return self->Close();
      (*self.*step)();
    };
  }

  // A stream moves its deadline twice for each token, and setting the timer
  // takes a system call. So the timer may go off early, and is then set again.
  void CloseAfter(std::chrono::seconds time) {
    const Clock::time_point now = Clock::now();
    deadline_ = now + time;
    if (timer_.expiry() <= now || timer_.expiry() > *deadline_) SetTimer();
  }

  void SetTimer() {
    timer_.expires_at(*deadline_);
    timer_.async_wait([weak = weak_from_this()](error_code cancelled) {
      const std::shared_ptr<Connection> self = weak.lock();
      if (!self || cancelled || !self->deadline_) return;
      Clock::now() < *self->deadline_ ? self->SetTimer() : self->Close();
    });
  }

  void Begin(bool one_too_many) {
    if (one_too_many) {
      Refuse(503, absl::StrCat("the server has ", kMaxConnections,
                               " connections open; try again later"));
    } else {
      AwaitRequest();
    }
    Read();
  }

  void Read() {
    const OnDone on_read = [self = shared_from_this()](error_code error,
                                                       size_t size) {
      self->OnRead(error, size);
    };
    if (tls_) return tls_->async_read_some(asio::buffer(chunk_), on_read);
    socket_.async_read_some(asio::buffer(chunk_), on_read);
  }

  void OnRead(error_code error, size_t size) {
    if (error || !socket_.is_open()) {
      client_left_ = true;
      return CloseIfAbandoned();
    }
    if (stage_ != Stage::kLinger) {
      input_.commit(
          asio::buffer_copy(input_.prepare(size), asio::buffer(chunk_, size)));
      Parse();
    }
    // What comes during a response is the start of the next request.
    if (input_.size() == 0 && input_.capacity() > kSmallRequestBytes)
      input_.shrink_to_fit();
    if (input_.size() > kMaxRequestBytes ||
        !input_bytes_.Resize(input_.capacity()))
      return Close();
    Read();
  }

  // A client that closed only its own half still gets what is being written.
  void CloseIfAbandoned() {
    const bool writing_last =
        exchange_ && exchange_->writing && !exchange_->response;
    if (client_left_ && !writing_last) Close();
  }

  void AwaitRequest() {
    exchange_ = std::make_unique<Exchange>(shared_.budget);
    exchange_->parser.header_limit(kMaxHeaderBytes);
    exchange_->parser.body_limit(kMaxRequestBytes);
    CloseAfter(kClientTimeout);
    stage_ = Stage::kHeader;
    Parse();
  }

  void Parse() {
    while (stage_ == Stage::kHeader || stage_ == Stage::kBody) {
      auto& parser = exchange_->parser;
      if (stage_ == Stage::kHeader && parser.is_header_done()) {
        OnHeader();
        continue;
      }
      if (parser.is_done()) return OnBody();
      if (input_.size() == 0) return;
      error_code error;
      input_.consume(parser.put(input_.data(), error));
      if (!exchange_->body_bytes.Resize(parser.get().body().capacity()))
        return Refuse(503, ByteBudget::FullMessage());
      if (error == http::error::need_more) return;
      if (error) return Reject(error);
    }
  }

  void OnHeader() {
    Exchange& exchange = *exchange_;
    const auto& header = exchange.parser.get();
    const std::string target = header.target();
    exchange.head_only = header.method() == http::verb::head;
    exchange.can_chunk = header.version() >= 11;
    exchange.request = {
        .method = exchange.head_only ? "GET" : header.method_string(),
        .path = target.substr(0, target.find('?')),
        .authorization = header[http::field::authorization],
        .x_api_key = header["x-api-key"],
        .origin = header[http::field::origin],
        .access_control_request_headers =
            header[http::field::access_control_request_headers]};

    if (std::optional<HttpPart> whole =
            shared_.handler.AnswerAtOnce(exchange.request)) {
      exchange.keep_alive = exchange.parser.is_done() && header.keep_alive();
      return Respond(Ready(*std::move(whole)));
    }
    if (absl::EqualsIgnoreCase(std::string(header[http::field::expect]),
                               "100-continue")) {
      stage_ = Stage::kAnswer;
      return Write("HTTP/1.1 100 Continue\r\n\r\n",
                   &Connection::OnContinueSent);
    }
    stage_ = Stage::kBody;
  }

  void OnContinueSent() {
    stage_ = Stage::kBody;
    Parse();
  }

  void OnBody() {
    stage_ = Stage::kAnswer;
    deadline_.reset();
    exchange_->keep_alive = exchange_->parser.keep_alive();
    Lane& lane =
        exchange_->request.method == "GET" ? shared_.gets : shared_.posts;
    lane.waiting.push_back(weak_from_this());
    StartNext(lane);
  }

  static void StartNext(Lane& lane) {
    for (; lane.idle > 0 && !lane.waiting.empty(); lane.waiting.pop_front()) {
      if (const auto next = lane.waiting.front().lock()) next->RunHandler(lane);
    }
  }

  void RunHandler(Lane& lane) {
    struct Task {
      ByteBudget::Share body_bytes;
      HttpRequest request;
    };
    --lane.idle;
    const auto task = std::make_shared<Task>(std::move(exchange_->body_bytes),
                                             std::move(exchange_->request));
    task->request.body = std::move(exchange_->parser.get().body());
    asio::post(lane.pool,
               [&shared = shared_, &lane, weak = weak_from_this(), task] {
                 const std::function<void()> wake = [&shared, weak] {
                   asio::post(shared.io, [weak] {
                     if (const auto self = weak.lock()) self->Pump();
                   });
                 };
                 asio::post(shared.io, [&lane, weak,
                                        response = shared.handler.Answer(
                                            task->request, wake)]() mutable {
                   ++lane.idle;
                   StartNext(lane);
                   if (const auto self = weak.lock())
                     self->Respond(std::move(response));
                 });
               });
  }

  void Respond(std::unique_ptr<HttpResponse> response) {
    stage_ = Stage::kAnswer;
    if (!socket_.is_open()) return;
    exchange_->response = std::move(response);
    Pump();
  }

  void Pump() {
    if (!exchange_ || !exchange_->response || exchange_->writing) return;
    std::optional<HttpPart> part = exchange_->response->Next();
    if (!part) return;
    if (part->last) exchange_->response.reset();
    exchange_->writing = true;
    CloseAfter(kClientTimeout);
    Write(Serialize(*part),
          part->last ? &Connection::OnResponseSent : &Connection::OnPartSent);
  }

  void SetHeader(const HttpPart& first) {
    auto& message = exchange_->message;
    // HTTP/1.0 can end a stream only by closing.
    if (!first.last && !exchange_->can_chunk) exchange_->keep_alive = false;
    message.result(first.status);
    message.set(http::field::connection,
                exchange_->keep_alive ? "keep-alive" : "close");
    message.set(http::field::date,
                absl::FormatTime("%a, %d %b %Y %H:%M:%S GMT", absl::Now(),
                                 absl::UTCTimeZone()));
    for (const auto& [name, value] : first.headers) message.insert(name, value);
    message.chunked(!first.last && exchange_->can_chunk);
    if (first.last) message.content_length(first.body.size());
    // A stream's header goes out even while it has no body.
    exchange_->serializer.split(true);
  }

  // Into one string, so that a part takes one write.
  std::string Serialize(HttpPart& part) {
    auto& serializer = exchange_->serializer;
    if (!serializer.is_header_done()) SetHeader(part);
    exchange_->message.body() = {part.body.empty() ? nullptr : part.body.data(),
                                 part.body.size(), !part.last};
    std::string bytes;
    // The error is need_buffer, once the part is used up.
    for (error_code error;
         !error && !serializer.is_done() &&
         !(exchange_->head_only && serializer.is_header_done());) {
      const size_t before = bytes.size();
      serializer.next(error, [&bytes](error_code&, const auto& buffers) {
        bytes += boost::beast::buffers_to_string(buffers);
      });
      if (bytes.size() > before) serializer.consume(bytes.size() - before);
    }
    return bytes;
  }

  void Write(std::string bytes, Step step) {
    output_ = std::move(bytes);
    if (tls_)
      return asio::async_write(*tls_, asio::buffer(output_), Then(step));
    asio::async_write(socket_, asio::buffer(output_), Then(step));
  }

  void OnPartSent() {
    deadline_.reset();
    exchange_->writing = false;
    Pump();
  }

  void OnResponseSent() {
    const bool keep_alive = std::exchange(exchange_, nullptr)->keep_alive;
    output_ = {};
    keep_alive ? AwaitRequest() : Linger();
    CloseIfAbandoned();
  }

  void Linger() {
    stage_ = Stage::kLinger;
    CloseAfter(kLinger);
    if (tls_)
      return tls_->async_shutdown([self = shared_from_this()](error_code) {});
    error_code ignored;
    ignored = socket_.shutdown(tcp::socket::shutdown_send, ignored);
  }

  void Reject(error_code error) {
    if (error == http::error::body_limit) {
      return Refuse(413, absl::StrCat("the body has more than ",
                                      kMaxRequestBytes, " bytes"));
    }
    if (error == http::error::header_limit) {
      return Refuse(431, absl::StrCat("the header has more than ",
                                      kMaxHeaderBytes, " bytes"));
    }
    Refuse(400, "the request is not HTTP/1.1: " + error.message());
  }

  void Refuse(int status, const std::string& cause) {
    exchange_ = std::make_unique<Exchange>(shared_.budget);
    Respond(Ready(shared_.handler.Refusal(status, cause)));
  }

  void Close() {
    for (Lane* lane : {&shared_.posts, &shared_.gets}) {
      lane->waiting.remove_if([this](const std::weak_ptr<Connection>& other) {
        return other.expired() || other.lock().get() == this;
      });
    }
    if (exchange_) exchange_->response.reset();
    error_code ignored;
    ignored = socket_.close(ignored);
  }

  Shared& shared_;
  tcp::socket socket_;
  std::optional<asio::ssl::stream<tcp::socket&>> tls_;
  asio::steady_timer timer_;
  std::optional<Clock::time_point> deadline_;
  std::array<char, kReadBytes> chunk_;
  boost::beast::flat_buffer input_;
  ByteBudget::Share input_bytes_{shared_.budget};
  std::string output_;
  std::unique_ptr<Exchange> exchange_;
  Stage stage_ = Stage::kAnswer;
  bool client_left_ = false;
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

  absl::Status UseTls(const ServerTls& files) {
    using Context = asio::ssl::context;
    PSA_ASSIGN_OR_RETURN(const TlsIdentity identity, ReadTlsIdentity(files));
    try {
      Context& tls = shared_.tls.emplace(Context::tls_server);
      tls.set_options(Context::no_sslv3 | Context::no_tlsv1 |
                      Context::no_tlsv1_1);
      tls.use_certificate_chain(asio::buffer(identity.cert));
      tls.use_private_key(asio::buffer(identity.key), Context::pem);
    } catch (const boost::system::system_error& error) {
      return absl::InvalidArgumentError(
          absl::StrCat(files.cert_path, ": ", error.code().message()));
    }
    return absl::OkStatus();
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
    const std::string& host, int port, const HttpHandler& handler,
    const ServerTls& tls) {
  auto listener = std::make_unique<HttpListener>(handler);
  if (tls.enabled()) PSA_RETURN_IF_ERROR(listener->UseTls(tls));
  PSA_RETURN_IF_ERROR(listener->Listen(host, port));
  return listener;
}

}  // namespace psa::scheduler
