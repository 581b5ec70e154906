#include "treekey/client.hpp"

#include <mutex>

#include "client/lib/claim.hpp"
#include "client/lib/order.hpp"
#include "client/lib/report.hpp"
#include "common/crypto/key_id.hpp"
#include "common/util/encoding.hpp"

namespace treekey {
namespace {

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

Key run_for_key(Calls& calls, v1::Request request) {
  std::vector<Key> keys;
  run_call(
      calls.plain(std::move(request), [&](const v1::Reply& reply) { keys = decode_keys(reply); }));
  if (keys.size() != 1) throw ProtocolError("the daemon sent {} keys, not one", keys.size());
  return std::move(keys.front());
}

Key run_rotation(Calls& calls, const std::string& peer) {
  v1::Request request = request_for(peer);
  request.mutable_rotate();
  return run_for_key(calls, std::move(request));
}

void run_without_result(const ClientOptions& options, v1::Request request) {
  Calls calls(options);
  run_call(calls.plain(std::move(request), [](const v1::Reply&) {}));
}

/// Gives each call of a Client a connection to itself, so that overlapping calls can neither mix
/// their replies nor wait for each other. One idle connection is kept for the next call.
class ConnectionPool {
 public:
  explicit ConnectionPool(const ClientOptions& options)
      : options_{.socket = find_socket(options), .timeout = options.timeout} {}

  /// Returns the connection to the pool when it ends.
  class Lease {
   public:
    explicit Lease(ConnectionPool& pool) : pool_(pool) {
      const std::scoped_lock lock(pool_.mutex_);
      calls_ = pool_.idle_ ? std::move(pool_.idle_) : std::make_unique<Calls>(pool_.options_);
    }
    Lease(const Lease&) = delete;
    Lease& operator=(const Lease&) = delete;
    ~Lease() {
      const std::scoped_lock lock(pool_.mutex_);
      if (!pool_.idle_) pool_.idle_ = std::move(calls_);
    }

    Calls& operator*() const { return *calls_; }
    Calls* operator->() const { return calls_.get(); }

   private:
    ConnectionPool& pool_;
    std::unique_ptr<Calls> calls_;
  };

  Lease lease() { return Lease(*this); }

 private:
  ClientOptions options_;
  std::mutex mutex_;
  std::unique_ptr<Calls> idle_;
};

}  // namespace

v1::StatusReply fetch_report(const ClientOptions& options, const std::string& peer) {
  v1::StatusReply report;
  Calls calls(options);
  run_call(calls.status(peer, report));
  return report;
}

std::vector<StatusField> fields_of(const PeerStatus& peer, const v1::PeerReport& report) {
  using Number = StatusField::Number;
  const auto null_if_zero = [](std::uint64_t value) { return value == 0 ? Number() : value; };
  return {{"name", peer.name},
          {"state", peer.state},
          {"public_key", peer.public_key},
          {"address", peer.address},
          {"role", std::string(peer.leader ? "leader" : "follower")},
          {"key_id", peer.key_id},
          {"key_age_ms", peer.key_id.empty() ? Number() : Number(peer.key_age.count())},
          {"group", peer.group},
          {"post_quantum", peer.post_quantum},
          {"last_error", peer.last_error},
          {"steps", Number(peer.steps)},
          {"round_trips", Number(peer.round_trips)},
          {"agreements", Number(peer.agreements)},
          {"pool", Number(peer.pool)},
          {"pool_target", Number(peer.pool_target)},
          {"unclaimed", Number(peer.unclaimed)},
          {"bytes_sent", Number(peer.bytes_sent)},
          {"bytes_received", Number(peer.bytes_received)},
          {"inputs", report.inputs()},
          {"identity_shared", report.identity_shared()},
          {"weak_psk", report.weak_psk()},
          {"next_public_key", to_base64(as_bytes(report.next_public_key()))},
          {"psk_id", report.psk_id()},
          {"next_psk_id", report.next_psk_id()},
          {"renewing_psk", report.renewing_psk()},
          {"lacks_next_identity", report.lacks_next_identity()},
          {"config_outdated", report.config_outdated()},
          {"change_error", report.change_error()},
          {"joining", report.joining()},
          {"join_refused", report.join_refused()},
          {"wireguard_key", report.wireguard_key()},
          {"wireguard", report.wireguard()},
          {"wireguard_reason", report.wireguard_reason()},
          {"last_seen_ms", report.has_last_seen_ms() ? Number(report.last_seen_ms()) : Number()},
          {"key_expires_in_ms", null_if_zero(report.key_expires_in_ms())},
          {"rotate_ms", null_if_zero(report.rotate_ms())},
          {"keep_ms", null_if_zero(report.keep_ms())},
          {"expired_unclaimed", Number(report.expired_unclaimed())}};
}

std::string describe_tunnel(const v1::PeerReport& report) {
  return fmt::format("{}: the tunnel is {}{}{}", report.name(), report.wireguard(),
                     report.wireguard_reason().empty() ? "" : ": ", report.wireguard_reason());
}

Status decode_status(const v1::StatusReply& report) {
  Status status{.version = report.version(),
                .public_key = to_base64(as_bytes(report.public_key()))};
  for (const v1::PeerReport& peer : report.peers()) status.peers.push_back(decode_report(peer));
  return status;
}

bool lacks_post_quantum(const ClientOptions& options, const Key& key, const KeyOptions& use) {
  v1::Request request = request_for(key.peer);
  set_use(*request.mutable_get(), use);
  request.mutable_get()->mutable_id()->assign(as_chars(KeyId::parse(key.id).bytes));
  bool lacks = false;
  Calls calls(options);
  run_call(calls.plain(std::move(request), [&](const v1::Reply& reply) {
    lacks = std::ranges::any_of(reply.keys(), &v1::Key::lacks_post_quantum);
  }));
  return lacks;
}

Key rotate_key(const ClientOptions& options, const std::string& peer) {
  Calls calls(options);
  return run_rotation(calls, peer);
}

void cut_off(const ClientOptions& options, const std::string& peer) {
  v1::Request request = request_for(peer);
  request.mutable_cut_off();
  run_without_result(options, std::move(request));
}

void suspend(const ClientOptions& options, const std::string& peer) {
  v1::Request request = request_for(peer);
  request.mutable_suspend();
  run_without_result(options, std::move(request));
}

void renew_psk(const ClientOptions& options, const std::string& peer) {
  v1::Request request = request_for(peer);
  request.mutable_renew_psk();
  run_without_result(options, std::move(request));
}

v1::AccessReply fetch_access(const ClientOptions& options, const v1::AccessRequest& question) {
  v1::Request request;
  *request.mutable_access() = question;
  v1::AccessReply answer;
  Calls calls(options);
  run_call(
      calls.plain(std::move(request), [&](const v1::Reply& reply) { answer = reply.access(); }));
  return answer;
}

struct Client::State : ConnectionPool {
  using ConnectionPool::ConnectionPool;
};

Client::Client(const ClientOptions& options) : state_(std::make_unique<State>(options)) {}
Client::Client(Client&&) noexcept = default;
Client& Client::operator=(Client&&) noexcept = default;
Client::~Client() = default;

Key Client::get(const std::string& peer, const KeyOptions& options) {
  check_options(options);
  v1::Request request = request_for(peer);
  set_use(*request.mutable_get(), options);
  return run_for_key(*state_->lease(), std::move(request));
}

Key Client::get_by_id(const std::string& peer, const std::string& id, const KeyOptions& options) {
  check_options(options);
  v1::Request request = request_for(peer);
  set_use(*request.mutable_get(), options);
  request.mutable_get()->mutable_id()->assign(as_chars(KeyId::parse(id).bytes));
  return run_for_key(*state_->lease(), std::move(request));
}

std::vector<Key> Client::new_keys(const std::string& peer, std::size_t count,
                                  const KeyOptions& options) {
  std::vector<Key> keys;
  new_keys(peer, count, options, [&](std::vector<Key> made) { append(keys, std::move(made)); });
  return keys;
}

void Client::new_keys(const std::string& peer, std::size_t count, const KeyOptions& options,
                      const std::function<void(std::vector<Key>)>& receive) {
  Order order(peer, count, options, Order::skip_expired(receive));
  run_order(*state_->lease(), order);
}

std::vector<Key> Client::claim(const std::string& peer, const std::vector<std::string>& ids,
                               const std::string& label) {
  std::vector<Key> keys;
  claim(peer, ids, label, [&](std::vector<Key> claimed) { keys = std::move(claimed); });
  return keys;
}

void Client::claim(const std::string& peer, const std::vector<std::string>& ids,
                   const std::string& label, const std::function<void(std::vector<Key>)>& receive) {
  Claim claim(peer, ids, label);
  run_claim(*state_->lease(), claim, [&](std::vector<Key> keys) {
    const std::size_t count = keys.size();
    receive(std::move(keys));
    claim.mark_delivered(count);
  });
}

std::string Client::rotate(const std::string& peer) {
  return run_rotation(*state_->lease(), peer).id;
}

Status Client::status(const std::string& peer) {
  v1::StatusReply report;
  run_call(state_->lease()->status(peer, report));
  return decode_status(report);
}

void Client::reload() {
  v1::Request request;
  request.mutable_reload();
  run_call(state_->lease()->plain(std::move(request), [](const v1::Reply&) {}));
}

}  // namespace treekey
