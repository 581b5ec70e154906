#include "client/lib/call.hpp"

#include "common/crypto/key_id.hpp"
#include "common/crypto/random.hpp"

namespace treekey {
namespace {

using namespace std::chrono_literals;

/// The daemon keeps the time, because it knows why no key came. The client allows it this on top.
constexpr Duration grace = 2s;
constexpr Duration retry_pause = 25ms;
constexpr std::size_t ids_per_frame = 32768;

std::vector<v1::Request> one_frame(v1::Request request) {
  std::vector<v1::Request> frames;
  frames.push_back(std::move(request));
  return frames;
}

}  // namespace

Call::Call(Connection& connection, Duration timeout, std::vector<v1::Request> frames,
           Handler handle, std::function<void(v1::Request&)> prepare_retry)
    : connection_(connection),
      timeout_(timeout),
      frames_(std::move(frames)),
      handle_(std::move(handle)),
      prepare_retry_(std::move(prepare_retry)) {}

std::optional<Call::Wait> Call::advance() {
  try {
    if (exchange()) return std::nullopt;
    return Wait{connection_.descriptor(), deadline_ + grace};
  } catch (const NoDaemon&) {
    if (!reached_ || BootClock::now() >= deadline_) throw;
  } catch (const Disconnected&) {
    if (BootClock::now() >= deadline_ + (reached_ ? 0s : grace)) throw;
  } catch (...) {
    connection_.close();  // the rest of the reply must not meet the next call
    throw;
  }
  sent_ = false;
  if (prepare_retry_) prepare_retry_(frames_.back());
  return Wait{-1, BootClock::now() + retry_pause};
}

/// Returns whether the reply is complete.
bool Call::exchange() {
  if (!sent_) {
    frames_.back().set_timeout_ms(to_milliseconds(deadline_ - BootClock::now() + 999us));
    connection_.send(frames_.front(), deadline_ + grace);
    reached_ = sent_ = true;
    for (const v1::Request& frame : std::span(frames_).subspan(1)) {
      connection_.send_more(frame, deadline_ + grace);
    }
    return false;
  }
  for (bool more = true; more; deadline_ = BootClock::now() + timeout_) {
    KeyReply reply;
    if (!connection_.try_receive(reply, deadline_ + grace)) return false;
    more = reply.message.more();
    handle_(reply.message);
  }
  return true;
}

Calls::Calls(const ClientOptions& options)
    : connection_(find_socket(options)),
      timeout_(from_milliseconds(std::max(options.timeout, 0ms).count())) {}

Call Calls::plain(v1::Request request, Call::Handler handle) {
  return {connection_, timeout_, one_frame(std::move(request)), std::move(handle)};
}

Call Calls::status(const std::string& peer, v1::StatusReply& joined) {
  v1::Request request = request_for(peer);
  request.mutable_status();
  return {connection_, timeout_, one_frame(std::move(request)),
          [&joined](const v1::Reply& reply) { joined.MergeFrom(reply.status()); },
          [&joined](v1::Request&) { joined.Clear(); }};
}

Call Calls::new_keys(const std::string& peer, std::size_t count, const KeyOptions& options,
                     std::function<void(std::vector<Key>)> receive) {
  check_options(options);
  check_key_count(count);
  const auto left = std::make_shared<std::uint32_t>(static_cast<std::uint32_t>(count));
  v1::Request request = request_for(peer);
  set_use(*request.mutable_new_keys(), options);
  request.mutable_new_keys()->set_count(*left);
  return {connection_, timeout_, one_frame(std::move(request)),
          [left, receive = std::move(receive)](const v1::Reply& reply) {
            *left -= reply.keys_size();
            receive(decode_keys(reply));
          },
          [left](v1::Request& again) { again.mutable_new_keys()->set_count(*left); }};
}

std::vector<v1::Request> Calls::prepare_claim(const std::string& peer,
                                              const std::vector<std::string>& ids,
                                              const std::string& label) {
  check_options({label});
  check_key_count(ids.size());
  ClaimToken token;
  SystemRandom().fill_secret(token);
  v1::Request first = request_for(peer);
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

Call Calls::claim(const std::vector<v1::Request>& frames, std::vector<Key>& keys) {
  return {connection_, timeout_, frames,
          [&keys](const v1::Reply& reply) { append(keys, decode_keys(reply)); },
          [&keys](v1::Request&) { keys.clear(); }};
}

Call Calls::settle(std::vector<v1::Request> frames, bool delivered) {
  for (v1::Request& frame : frames) {
    v1::ClaimRequest claim = std::move(*frame.mutable_claim());
    *(delivered ? frame.mutable_acknowledge() : frame.mutable_release()) = std::move(claim);
  }
  return {connection_, timeout_, std::move(frames), [](const v1::Reply&) {}};
}

void append(std::vector<Key>& keys, std::vector<Key> more) {
  std::ranges::move(more, std::back_inserter(keys));
}

}  // namespace treekey
