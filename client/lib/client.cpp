#include "treekey/client.hpp"

#include <thread>

#include "client/lib/connection.hpp"
#include "client/lib/report.hpp"
#include "common/crypto/key_id.hpp"
#include "common/crypto/random.hpp"
#include "common/util/encoding.hpp"

namespace treekey {
namespace {

using namespace std::chrono_literals;

/// The daemon keeps the time, because it knows why no key came. The client allows it this on top.
constexpr Duration grace = 2s;
constexpr Duration retry_pause = 25ms;
constexpr std::size_t ids_per_frame = 32768;

void append(std::vector<Key>& keys, std::vector<Key> more) {
  std::ranges::move(more, std::back_inserter(keys));
}

PeerStatus decode_report(const v1::PeerReport& report) {
  return {.name = report.name(),
          .state = report.state(),
          .public_key = to_base64(as_bytes(report.public_key())),
          .address = report.address(),
          .leader = report.leader(),
          .key_id = decode_id(report.key_id()),
          .key_age = std::chrono::milliseconds(report.key_age_ms()),
          .group = report.group(),
          .post_quantum = report.post_quantum(),
          .last_error = report.last_error(),
          .steps = report.steps(),
          .round_trips = report.round_trips(),
          .agreements = report.agreements(),
          .pool = report.pool(),
          .pool_target = report.pool_target(),
          .unclaimed = report.unclaimed(),
          .bytes_sent = report.bytes_sent(),
          .bytes_received = report.bytes_received()};
}

/// A claim, or its acknowledgement, in as many frames as its IDs need.
std::vector<v1::Request> claim_frames(v1::Request first, const std::vector<std::string>& ids,
                                      const std::string& label) {
  ClaimToken token;
  SystemRandom().fill_secret(token);
  first.mutable_claim()->set_label(label);
  first.mutable_claim()->mutable_token()->assign(as_chars(token));
  first.set_more(true);
  std::vector<v1::Request> frames((ids.size() + ids_per_frame - 1) / ids_per_frame, first);
  for (std::size_t i = 0; i < ids.size(); ++i) {
    const KeyId id = KeyId::parse(ids[i]);
    frames[i / ids_per_frame].mutable_claim()->add_ids(id.bytes.data(), id.bytes.size());
  }
  frames.back().set_more(false);
  return frames;
}

/// Makes requests, and carries them across a restart of the daemon.
struct Caller {
  explicit Caller(const ClientOptions& options)
      : connection(find_socket(options)),
        timeout(from_milliseconds(std::max(options.timeout, 0ms).count())) {}

  using Handler = std::function<void(const v1::Reply&)>;

  /// Sends a request and passes each frame of the reply to `handle`. If the daemon goes away after
  /// it was reached, runs `prepare_retry` and asks again, until no frame has come for the timeout.
  void call(
      std::span<v1::Request> frames, const Handler& handle,
      const std::function<void()>& prepare_retry = [] {}) {
    Time deadline = BootClock::now() + timeout;
    for (bool reached = false;;) {
      try {
        frames.back().set_timeout_ms(to_milliseconds(deadline - BootClock::now() + 999us));
        connection.send(frames.front(), deadline + grace);
        reached = true;
        for (const v1::Request& frame : frames.subspan(1))
          connection.send_more(frame, deadline + grace);
        for (bool more = true; more; deadline = BootClock::now() + timeout) {
          KeyReply reply;
          connection.receive(reply, deadline + grace);
          more = reply.message.more();
          handle(reply.message);
        }
        return;
      } catch (const Disconnected&) {
        if (!reached || BootClock::now() >= deadline) throw;
      } catch (...) {
        connection.close();  // the rest of the reply must not meet the next call
        throw;
      }
      std::this_thread::sleep_for(retry_pause);
      prepare_retry();
    }
  }

  Key call_for_key(v1::Request& request) {
    std::vector<Key> keys;
    call({&request, 1}, [&](const v1::Reply& reply) { keys = decode_keys(reply); });
    if (keys.size() != 1) throw ProtocolError("the daemon sent {} keys, not one", keys.size());
    return std::move(keys.front());
  }

  /// Sends a claim's frames again as another request. If that fails, the keys stay reserved for a
  /// token that nobody else has, until they expire.
  void settle_claim(std::span<v1::Request> frames, void (v1::Request::*as)(v1::ClaimRequest*)) {
    for (v1::Request& frame : frames) (frame.*as)(frame.release_claim());
    try {
      call(frames, [](const v1::Reply&) {});
    } catch (const Error&) {
      return;
    }
  }

  v1::StatusReply report(const std::string& peer) {
    v1::Request request = request_for(peer);
    request.mutable_status();
    v1::StatusReply joined;
    call(
        {&request, 1}, [&](const v1::Reply& reply) { joined.MergeFrom(reply.status()); },
        [&] { joined.Clear(); });
    return joined;
  }

  Connection connection;
  Duration timeout;
};

}  // namespace

v1::StatusReply fetch_report(const ClientOptions& options, const std::string& peer) {
  return Caller(options).report(peer);
}

Status decode_status(const v1::StatusReply& report) {
  Status status{.version = report.version(),
                .public_key = to_base64(as_bytes(report.public_key()))};
  for (const v1::PeerReport& peer : report.peers()) status.peers.push_back(decode_report(peer));
  return status;
}

struct Client::State : Caller {
  using Caller::Caller;
};

Client::Client(const ClientOptions& options) : state_(std::make_unique<State>(options)) {}
Client::Client(Client&&) noexcept = default;
Client& Client::operator=(Client&&) noexcept = default;
Client::~Client() = default;

Key Client::get(const std::string& peer, const KeyOptions& options) {
  check_options(options);
  v1::Request request = request_for(peer);
  set_use(*request.mutable_get(), options);
  return state_->call_for_key(request);
}

Key Client::get_by_id(const std::string& peer, const std::string& id, const KeyOptions& options) {
  check_options(options);
  v1::Request request = request_for(peer);
  set_use(*request.mutable_get(), options);
  request.mutable_get()->mutable_id()->assign(as_chars(KeyId::parse(id).bytes));
  return state_->call_for_key(request);
}

std::vector<Key> Client::new_keys(const std::string& peer, std::size_t count,
                                  const KeyOptions& options) {
  std::vector<Key> keys;
  new_keys(peer, count, options, [&](std::vector<Key> made) { append(keys, std::move(made)); });
  return keys;
}

void Client::new_keys(const std::string& peer, std::size_t count, const KeyOptions& options,
                      const std::function<void(std::vector<Key>)>& receive) {
  check_options(options);
  check_key_count(count);
  v1::Request request = request_for(peer);
  v1::NewRequest& wanted = *request.mutable_new_keys();
  set_use(wanted, options);
  wanted.set_count(static_cast<std::uint32_t>(count));
  state_->call({&request, 1}, [&](const v1::Reply& reply) {
    wanted.set_count(wanted.count() - reply.keys_size());  // a retry asks for the rest
    receive(decode_keys(reply));
  });
}

std::vector<Key> Client::claim(const std::string& peer, const std::vector<std::string>& ids,
                               const std::string& label) {
  std::vector<Key> keys;
  claim(peer, ids, label, [&](std::vector<Key> claimed) { keys = std::move(claimed); });
  return keys;
}

void Client::claim(const std::string& peer, const std::vector<std::string>& ids,
                   const std::string& label, const std::function<void(std::vector<Key>)>& receive) {
  check_options({label});
  check_key_count(ids.size());
  std::vector<v1::Request> frames = claim_frames(request_for(peer), ids, label);
  std::vector<Key> keys;
  state_->call(
      frames, [&](const v1::Reply& reply) { append(keys, decode_keys(reply)); },
      [&] { keys.clear(); });
  try {
    if (keys.size() != ids.size()) {
      throw ProtocolError("the daemon sent {} keys for {} IDs", keys.size(), ids.size());
    }
    receive(std::move(keys));
  } catch (...) {
    state_->settle_claim(frames, &v1::Request::set_allocated_release);
    throw;
  }
  state_->settle_claim(frames, &v1::Request::set_allocated_acknowledge);
}

std::string Client::rotate(const std::string& peer) {
  v1::Request request = request_for(peer);
  request.mutable_rotate();
  return state_->call_for_key(request).id;
}

Status Client::status(const std::string& peer) { return decode_status(state_->report(peer)); }

void Client::reload() {
  v1::Request request;
  request.mutable_reload();
  state_->call({&request, 1}, [](const v1::Reply&) {});
}

}  // namespace treekey
