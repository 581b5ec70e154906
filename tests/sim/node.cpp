#include "tests/sim/node.hpp"

#include <boost/endian/conversion.hpp>

#include "common/config/state_format.hpp"
#include "common/crypto/fields.hpp"
#include "common/protocol/framing.hpp"
#include "common/util/log.hpp"

namespace treekey::testing {
namespace {

constexpr std::uint64_t patient_ms = 60'000;

}  // namespace

void ConfiguredCredentials::make_next_identity(Random& random) {
  next_identity = std::make_shared<const Identity>(Identity::generate(random));
}

void ConfiguredCredentials::switch_identity() {
  identity = std::exchange(next_identity, nullptr);
  own_key = identity->public_key();
}

Node::Node(int side, Path store_file, const Time& clock, Random& random)
    : credentials{.own_key = key_of(side), .peer_key = key_of(1 - side)},
      side_(side),
      store_file_(std::move(store_file)),
      clock_(clock),
      random_(random) {
  [[maybe_unused]] static const bool quiet = (log::start(log::Level::off), true);
}

void Node::start() {
  ++starts_;
  store_.emplace(store_file_, boot_id);
  LiveConfig live = config();
  if (skips_peer) live = {std::move(live.identity), {}, rules, {{"peer.toml", "a typo"}}};
  engine_.emplace(*this, random_, *store_, state, Engine::Self(), std::move(live));
}

void Node::kill() {
  engine_.reset();
  store_.reset();
  undrained_.clear();
  config_being_read_.reset();
}

void Node::reload() {
  engine().reload();
  settle();
}

void Node::end_read() {
  engine().config_read(std::exchange(config_being_read_, std::nullopt).value());
}

void Node::receive(LinkId link, ByteView bytes) {
  while (running() && !(bytes = engine().link_received(link, bytes)).empty()) settle();
}

void Node::flush() {
  if (!write_limit) return engine().flush();
  try {
    engine().flush();
  } catch (const Error&) {
    on_exit();
  }
}

void Node::settle() {
  for (bool more = true; more && running();) {
    while (config_being_read_ && !reading_hangs) end_read();
    flush();
    more = false;
    for (const ClientId client : std::exchange(undrained_, {})) {
      more = engine().client_drained(client) || more;
    }
  }
}

PairState Node::state_on_disk() const {
  const auto file = state.files.find("peer");
  PairState saved =
      file != state.files.end() ? parse_state(as_bytes(file->second), "") : PairState();
  saved.reconfigure(peer_config());
  return saved;
}

Handshake Node::handshake(std::uint64_t connection, bool dialled, Time started,
                          Duration round_trip) const {
  return {.own_key = key_of(side_),
          .peer_key = key_of(1 - side_),
          .tls_secret = Secret(sha256(Fields(connection).bytes())),
          .group = "X25519",
          .post_quantum = post_quantum,
          .dialled = dialled,
          .started = started,
          .round_trip = round_trip};
}

ClientId Node::connect_client() {
  const ClientId client{++last_client_};
  engine().client_opened(client, caller);
  return client;
}

ClientId Node::ask(const v1::Request& request) {
  const ClientId client = connect_client();
  std::string frame;
  append_frame(request, frame);
  engine().client_received(client, as_bytes(frame));
  settle();
  return client;
}

std::vector<v1::Reply> Node::take_replies(ClientId client) {
  auto entry = replies_.extract(client);
  return entry.empty() ? std::vector<v1::Reply>() : std::move(entry.mapped());
}

void Node::hang_up(ClientId client) {
  if (running()) engine().client_closed(client);
}

v1::Reply Node::call(const v1::Request& request) {
  const ClientId client = ask(request);
  hang_up(client);
  return take_replies(client).at(0);
}

v1::PeerReport Node::report() {
  v1::Request request;
  request.mutable_status();
  return call(request).status().peers(0);
}

PublicKey Node::key_of(int side) { return {{static_cast<std::uint8_t>(side + 1)}}; }

bool Node::send(ClientId client, ByteView bytes) {
  FrameReader reader;
  for (v1::Reply reply; reader.read(bytes, reply);) replies_[client].push_back(reply);
  if (client != stalled) undrained_.insert(client);
  return client != stalled;
}

PeerConfig Node::peer_config() const {
  PeerConfig peer{.name = "peer",
                  .public_key = credentials.peer_key,
                  .invitation = credentials.invitation,
                  .next_public_key = credentials.next_peer_key,
                  .psk = credentials.psk,
                  .next_psk = credentials.next_psk,
                  .pool = pool,
                  .link = settings};
  if (dials) peer.addresses = {Address{"peer"}};
  return peer;
}

LiveConfig Node::config() const {
  return {{credentials.own_key, credentials.identity, credentials.next_identity},
          {{"peer", peer_config()}},
          rules};
}

bool have_credentials_in_common(const Node& first, const Node& second) {
  const PairState ours = first.state_on_disk();
  const PairState theirs = second.state_on_disk();
  return ours.key.accepts(second.credentials.own_key) &&
         theirs.key.accepts(first.credentials.own_key) &&
         (ours.psk.accepts(theirs.psk.in_use) ||
          (theirs.psk.next && ours.psk.accepts(*theirs.psk.next)));
}

std::vector<std::string> split_frames(ByteView bytes) {
  std::vector<std::string> frames;
  while (!bytes.empty()) {
    const std::size_t size = frame_header_size + boost::endian::load_big_u32(bytes.data());
    frames.emplace_back(as_chars(bytes.first(size)));
    bytes = bytes.subspan(size);
  }
  return frames;
}

v1::Request get_request(const std::string& id, Duration timeout) {
  v1::Request request;
  request.mutable_get()->set_id(id);
  request.set_timeout_ms(to_milliseconds(timeout));
  return request;
}

v1::Request new_request(std::uint32_t count, const std::string& label) {
  v1::Request request;
  request.mutable_new_keys()->set_count(count);
  request.mutable_new_keys()->set_label(label);
  request.set_timeout_ms(patient_ms);
  return request;
}

v1::Request claim_request(const std::string& id, std::uint8_t token, const std::string& label) {
  v1::Request request;
  request.mutable_claim()->add_ids(id);
  request.mutable_claim()->set_label(label);
  request.mutable_claim()->mutable_token()->assign(as_chars(ClaimToken{token}));
  return request;
}

v1::Request acknowledge_request(const std::string& id, std::uint8_t token) {
  v1::Request request;
  *request.mutable_acknowledge() = claim_request(id, token).claim();
  return request;
}

v1::Request rotate_request() {
  v1::Request request;
  request.mutable_rotate();
  request.set_timeout_ms(patient_ms);
  return request;
}

v1::Request renew_psk_request() {
  v1::Request request;
  request.mutable_renew_psk();
  request.set_timeout_ms(patient_ms);
  return request;
}

Psk test_psk(std::uint64_t seed) { return Psk(Secret(sha256(Fields("PSK", seed).bytes()))); }

}  // namespace treekey::testing
