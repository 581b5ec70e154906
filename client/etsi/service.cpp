#include "client/etsi/service.hpp"

#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/json/object.hpp>
#include <boost/json/serialize.hpp>
#include <boost/json/value.hpp>

#include "client/lib/claim.hpp"
#include "client/lib/order.hpp"
#include "common/protocol/key_schedule.hpp"
#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

/// Some clients give up after 5 s, so a wait for a link that is down ends sooner.
constexpr Duration patience_without_link = std::chrono::seconds(3);
/// How soon a wait for the daemon notices that the caller has hung up.
constexpr Duration hang_up_check_interval = std::chrono::milliseconds(100);

/// The length shows where the master's ID ends, so no two pairs give the same label. Gateways on
/// both hosts must agree on this form.
std::string label_for(std::string_view master, std::string_view slave) {
  static_assert(sizeof("etsi014:123::") + 2 * max_id_size <= KeyUse::max_label_size);
  return fmt::format("etsi014:{}:{}:{}", master.size(), master, slave);
}

/// What the messages with one cause have in common: the words that are outside quotes and hold no
/// digit. The rest are values, such as a key's ID or a duration.
std::string wording_of(std::string_view message) {
  std::string wording;
  bool quoted = false;
  while (!message.empty()) {
    const std::string_view word = message.substr(0, message.find_first_of(" \""));
    if (!quoted && word.find_first_of("0123456789") == std::string_view::npos) wording += word;
    message.remove_prefix(word.size());
    if (message.starts_with('"')) quoted = !quoted;
    if (!message.empty()) message.remove_prefix(1);
  }
  return wording;
}

Response respond(HttpStatus status, const boost::json::object& fields) {
  const std::string text = boost::json::serialize(fields) + '\n';
  return {status, {text.begin(), text.end()}};
}

/// Written out directly, because a JSON tree would leave copies of the keys behind. Neither a UUID
/// nor base64 needs escaping.
Response key_container(const std::vector<Key>& keys) {
  constexpr std::size_t bytes_around_key = 64;
  WipedVector<char> body;
  body.reserve((keys.size() + 1) * (bytes_around_key + keys.front().secret.size() * 4 / 3));
  const auto append = [&](std::initializer_list<std::string_view> parts) {
    for (const std::string_view part : parts) body.insert(body.end(), part.begin(), part.end());
  };
  append({R"({"keys":[)"});
  for (const Key& key : keys) {
    std::string encoded = to_base64(key.secret.bytes());
    append({R"({"key_ID":")", key.id, R"(","key":")", encoded, R"("},)"});
    wipe(encoded);
  }
  body.pop_back();
  append({"]}\n"});
  return {HttpStatus::ok, std::move(body)};
}

}  // namespace

Response refusal(HttpStatus status, std::string_view message) {
  return respond(status, {{"message", message}});
}

ClientOptions Service::client_options() const {
  return {.socket = config_.socket,
          .timeout = std::chrono::milliseconds(to_milliseconds(config_.timeout))};
}

std::optional<Response> Service::authorize(const std::string& caller) {
  if (config_.local_saes.contains(caller)) return std::nullopt;
  const std::string message =
      caller.empty() ? "the client certificate needs exactly one common name, which is the SAE ID"
                     : fmt::format(
                           "SAE {} is not served by this KME; add it to local_saes, or use "
                           "another client certificate",
                           quote(caller));
  denials_.write(BootClock::now(), message, log::Level::warning, message);
  return refusal(HttpStatus::unauthorized, message);
}

Task<> Service::answer(Calls& daemon, Requester& requester, const std::string& caller,
                       const HttpRequest& message) {
  std::optional<Response> response;
  std::string other_sae;
  try {
    const Request request = parse_request(message.method, message.target, message.body);
    other_sae = request.other_sae;
    if (request.operation == Operation::enc_keys) {
      co_await enc_keys(daemon, requester, caller, request);
    } else if (request.operation == Operation::dec_keys) {
      co_await dec_keys(daemon, requester, caller, request);
    } else {
      const std::string peer = peer_of(other_sae);
      const v1::PeerReport report = co_await require_link(daemon, peer);
      response = status(report, caller, other_sae);
    }
  } catch (const Error& error) {
    response = explain(error, caller, other_sae);
  }
  if (response) co_await requester.respond(*response);
}

// If the caller hangs up, its connection to the daemon closes too, which cancels the order.
Task<> Service::enc_keys(Calls& daemon, Requester& requester, const std::string& caller,
                         const Request& request) {
  const std::string peer = peer_of(request.other_sae);
  const KeyOptions use{label_for(caller, request.other_sae), request.size};
  std::vector<Key> keys;
  Order order(peer, request.number, use,
              Order::skip_expired(std::bind_front(append, std::ref(keys))));
  while (std::optional<Call> call = order.next_call(daemon)) {
    co_await run_while_linked(std::move(*call), peer, requester);
  }
  const Response response = key_container(keys);
  co_await requester.respond(response);
}

// The answer leaves before the acknowledgement, so that no wait for the daemon comes between the
// last check of the connection and the write.
Task<> Service::dec_keys(Calls& daemon, Requester& requester, const std::string& caller,
                         const Request& request) {
  Claim claim(peer_of(request.other_sae), request.key_ids, label_for(request.other_sae, caller));
  std::exception_ptr failure;
  try {
    co_await run(claim.fetch(daemon), &requester);
    const Response response = key_container(claim.take_keys());
    co_await requester.confirm_connected();
    claim.mark_delivered(request.key_ids.size());  // even a write that fails may deliver keys
    co_await requester.respond(response);
  } catch (const std::exception&) {
    failure = std::current_exception();
  }
  while (std::optional<Call> call = claim.next_settlement(daemon, failure)) {
    co_await try_to_run(std::move(*call));
  }
  if (failure) std::rethrow_exception(failure);
}

Response Service::refuse(const std::string& caller, std::string_view message) {
  mistakes_.write(BootClock::now(), quote(caller) + wording_of(message), log::Level::warning,
                  fmt::format("400 for SAE {}: {}", quote(caller), printable(message)));
  return refusal(HttpStatus::bad_request, message);
}

Task<> Service::check_daemon() {
  v1::StatusReply report;
  try {
    Calls daemon(client_options());
    const std::string all;
    co_await run(daemon.status(all, report));
  } catch (const Error& error) {
    log::say(log::Level::warning, "warning: every request gets 503 for now: {}", error.what());
    co_return;
  }
  std::set<std::string> known;
  for (const v1::PeerReport& peer : report.peers()) known.insert(peer.name());
  for (const auto& [sae, peer] : config_.remote_saes) {
    if (!known.insert(peer).second) continue;
    log::say(
        log::Level::warning,
        R"(warning: remote_saes gives {} to the peer {}, which the daemon lacks; use a name from "treekey status", or add the peer)",
        quote(sae), peer);
  }
}

Task<> Service::run(Call call, Requester* requester) {
  co_await run_until(call, Time::max(), requester);
}

// A timeout above the default says that the clients are patient.
Task<> Service::run_while_linked(Call call, const std::string& peer, Requester& requester) {
  const bool patient = config_.timeout > default_timeout;
  Time look_at = patient ? Time::max() : BootClock::now() + patience_without_link;
  for (;; look_at = BootClock::now() + patience_without_link / 6) {
    const bool complete = co_await run_until(call, look_at, &requester);
    if (complete) co_return;
    try {
      Calls second(client_options());
      co_await require_link(second, peer);
    } catch (const Error&) {
      call.cancel();
      throw;
    }
  }
}

// Even a key from the pool needs the link, since the peer must learn whom it is for.
Task<v1::PeerReport> Service::require_link(Calls& daemon, const std::string& peer) {
  v1::StatusReply reply;
  co_await run(daemon.status(peer, reply));
  if (reply.peers().empty()) throw ProtocolError("the daemon sent no status");
  const v1::PeerReport& report = reply.peers(0);
  if (report.state() != "up") {
    fail(ErrorCode::timeout, R"(the link to {} is down ({}); see "treekey status")", peer,
         report.last_error().empty() ? report.state() : report.last_error());
  }
  co_return report;
}

Task<bool> Service::run_until(Call& call, Time end, Requester* requester) {
  for (;;) {
    if (requester != nullptr) co_await requester->check_connected();
    const std::optional<Call::Wait> wait = call.advance();
    if (!wait) co_return true;
    const Time now = BootClock::now();
    if (now >= end) co_return false;
    const Time next_check = requester != nullptr ? now + hang_up_check_interval : Time::max();
    const Duration limit = std::min({wait->until, end, next_check}) - now;
    if (wait->descriptor < 0) {
      co_await pause(executor_, limit);
      continue;
    }
    // The call may close its descriptor, so Asio has it only for the wait.
    asio::posix::stream_descriptor socket(executor_, wait->descriptor);
    const Deadline deadline(socket, limit);
    SocketError passed;
    co_await socket.async_wait(asio::posix::stream_descriptor::wait_read, into(passed));
    socket.release();
  }
}

Task<> Service::try_to_run(Call call) {
  try {
    co_await run(std::move(call));
  } catch (const Error&) {
    co_return;
  }
}

std::string Service::peer_of(const std::string& sae) const {
  const auto entry = config_.remote_saes.find(sae);
  if (entry != config_.remote_saes.end()) return entry->second;
  if (config_.local_saes.contains(sae)) {
    reject("SAE {} is on this KME; name the SAE at the other end in the path", quote(sae));
  }
  reject("SAE {} is unknown to this KME; correct the path, or add it to remote_saes", quote(sae));
}

Response Service::status(const v1::PeerReport& peer, const std::string& caller,
                         const std::string& other) const {
  return respond(HttpStatus::ok, {{"source_KME_ID", config_.kme_id},
                                  {"target_KME_ID", peer.name()},
                                  {"master_SAE_ID", caller},
                                  {"slave_SAE_ID", other},
                                  {"key_size", KeyUse::default_bits},
                                  {"stored_key_count", peer.pool()},
                                  {"max_key_count", std::max(peer.pool_target(), peer.pool())},
                                  {"max_key_per_request", max_key_per_request},
                                  {"max_key_size", KeyUse::max_bits},
                                  {"min_key_size", KeyUse::min_bits},
                                  {"max_SAE_ID_count", 0}});
}

Response Service::explain(const Error& error, const std::string& caller,
                          const std::string& other_sae) {
  if (error.code() == ErrorCode::invalid) return refuse(caller, error.what());
  if (error.code() == ErrorCode::unknown_key) {
    return refuse(caller, "one or more keys specified are not found on KME");
  }
  if (error.code() == ErrorCode::wrong_label) {
    const std::string message = fmt::format(
        "one or more keys specified were not made for SAE {} by the SAE in the path; check both",
        quote(caller));
    denials_.write(BootClock::now(), message, log::Level::warning, message);
    return refusal(HttpStatus::unauthorized, message);
  }
  const std::string_view what = error.code() == ErrorCode::unknown_peer
                                    ? "remote_saes names a peer that the daemon lacks"
                                    : "keys are unavailable";
  const std::string message = fmt::format("{}: {}", what, error.what());
  outages_.write(BootClock::now(), quote(other_sae) + wording_of(message), log::Level::warning,
                 message);
  return refusal(HttpStatus::unavailable, message);
}

}  // namespace treekey::etsi
