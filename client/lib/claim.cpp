#include "client/lib/claim.hpp"

#include "common/crypto/random.hpp"

namespace treekey {
namespace {

constexpr std::size_t ids_per_frame = 32768;

void ignore_reply(const v1::Reply& /*reply*/) {}

template <typename Kind>
bool holds_error(const std::exception_ptr& failure) {
  try {
    if (failure) std::rethrow_exception(failure);
    return false;
  } catch (const Kind&) {
    return true;
  } catch (...) {
    return false;
  }
}

}  // namespace

Claim::Claim(const std::string& peer, const std::vector<std::string>& ids,
             const std::string& label) {
  check_options({label});
  check_key_count(ids.size());
  header_ = request_for(peer);
  ClaimToken token;
  SystemRandom().fill_secret(token);
  terms_.set_label(label);
  terms_.mutable_token()->assign(as_chars(token));
  ids_.reserve(ids.size());
  for (const std::string& id : ids) ids_.push_back(KeyId::parse(id));
}

Call Claim::fetch(Calls& calls) {
  const auto collect = [this](const v1::Reply& reply) {
    append(keys_, decode_keys(reply));
    // A reload may add a second peer before the settlement, which then needs the name.
    if (header_.peer().empty()) header_.set_peer(reply.peer());
  };
  return {calls.connection(), calls.timeout(), frames(&v1::Request::mutable_claim, ids_), collect,
          [this](v1::Request&) { keys_.clear(); }};
}

std::vector<Key> Claim::take_keys() {
  fetched_ = true;
  if (keys_.size() != ids_.size()) {
    throw ProtocolError("the daemon sent {} keys for {} IDs", keys_.size(), ids_.size());
  }
  return std::move(keys_);
}

// The release goes first because a lost release loses keys, while a lost acknowledgement only keeps
// spent keys in the store until they expire.
std::optional<Call> Claim::next_settlement(Calls& calls, const std::exception_ptr& failure) {
  if (delivered_ < ids_.size() && !std::exchange(released_, true)) {
    if (std::optional<Call> call = release(calls, failure)) return call;
  }
  if (delivered_ == 0 || std::exchange(acknowledged_, true)) return std::nullopt;
  return Call(calls.connection(), calls.timeout(),
              frames(&v1::Request::mutable_acknowledge, std::span(ids_).first(delivered_)),
              ignore_reply);
}

// A fetch that failed needs a release too. The last frame may have been on its way, an attempt
// before a restart of the daemon may have reserved the keys, and daemons up to 0.2 keep them
// reserved after a failure part-way.
std::optional<Call> Claim::release(Calls& calls, const std::exception_ptr& failure) {
  Duration timeout = calls.timeout();
  if (!fetched_) {
    calls.connection().close();  // the rest of the reply must not meet the release
    // After a denial the daemon has released the keys, and would deny this request too.
    if (holds_error<Denied>(failure)) return std::nullopt;
    // A daemon that has used up the timeout already gets one brief attempt.
    if (holds_error<Disconnected>(failure)) timeout = {};
  }
  Call call(calls.connection(), timeout,
            frames(&v1::Request::mutable_release, std::span(ids_).subspan(delivered_)),
            ignore_reply);
  call.expect_daemon();
  return call;
}

std::vector<v1::Request> Claim::frames(Body body, std::span<const KeyId> ids) const {
  std::vector<v1::Request> result;
  while (!ids.empty()) {
    v1::Request& frame = result.emplace_back(header_);
    v1::ClaimRequest& request = *(frame.*body)() = terms_;
    const std::size_t count = std::min(ids.size(), ids_per_frame);
    for (const KeyId& id : ids.first(count)) request.add_ids(id.bytes.data(), id.bytes.size());
    ids = ids.subspan(count);
    frame.set_more(!ids.empty());
  }
  return result;
}

void settle_claim(Calls& calls, Claim& claim, const std::exception_ptr& failure) {
  while (std::optional<Call> call = claim.next_settlement(calls, failure)) {
    try {
      run_call(std::move(*call));
    } catch (const Error&) {
      claim.mark_settlement_failed();
    }
  }
}

void run_claim(Calls& calls, Claim& claim, const std::function<void(std::vector<Key>)>& deliver,
               const std::function<void()>& check) {
  try {
    run_call(claim.fetch(calls), check);
    deliver(claim.take_keys());
  } catch (...) {
    settle_claim(calls, claim, std::current_exception());
    throw;
  }
  settle_claim(calls, claim, nullptr);
}

}  // namespace treekey
