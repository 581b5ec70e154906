#include "common/config/state_format.hpp"

#include <algorithm>
#include <charconv>

#include "common/protocol/hello.hpp"
#include "common/util/encoding.hpp"
#include "common/util/text.hpp"

namespace treekey {
namespace {

constexpr unsigned state_version = 1;

/// The checksum guards against accidents only. A flipped bit in a key would otherwise look like a
/// peer that has the wrong credentials.
std::string checksum_of_lines(const WipedVector<char>& lines) {
  constexpr std::size_t size = 8;
  const Digest digest = sha256(as_bytes(view(lines)));
  return to_hex(ByteView(digest).first(size));
}

void add_line(WipedVector<char>& text, std::string_view name, std::string value) {
  text.insert(text.end(), name.begin(), name.end());
  text.push_back(' ');
  text.insert(text.end(), value.begin(), value.end());
  text.push_back('\n');
  wipe(value);
}

/// Takes the lines of a file in their fixed order.
class StateReader {
 public:
  StateReader(ByteView content, std::string_view name) : name_(name) {
    try {
      text_ = decode_text(content);
    } catch (const Error&) {
      refuse_as_damaged();
    }
    rest_ = trim(view(text_));
  }

  /// The value of the next line, if that has this name.
  std::optional<std::string_view> take(std::string_view name) {
    const std::string_view line = rest_.substr(0, rest_.find('\n'));
    if (line.substr(0, line.find(' ')) != name) return std::nullopt;
    rest_ = trim(rest_.substr(line.size()));
    return trim(line.substr(name.size()));
  }

  std::optional<PublicKey> take_key(std::string_view name) {
    const std::optional<Secret> bytes = take_32_bytes(name, from_base64);
    if (!bytes) return std::nullopt;
    PublicKey key;
    std::ranges::copy(bytes->bytes(), key.bytes.begin());
    return key;
  }

  std::optional<Psk> take_psk(std::string_view name) {
    std::optional<Secret> bytes = take_32_bytes(name, from_base64);
    return bytes ? std::optional(Psk(std::move(*bytes))) : std::nullopt;
  }

  std::optional<Psk> take_psk_id(std::string_view name) {
    const std::optional<Secret> bytes = take_32_bytes(name, from_hex);
    if (!bytes) return std::nullopt;
    Digest id;
    std::ranges::copy(bytes->bytes(), id.begin());
    return Psk::with_id(id);
  }

  /// Empty unless the next lines are those of an open invitation.
  std::optional<OpenInvitation> take_open_invitation() {
    const std::optional<PublicKey> inviter_key = take_key("inviter_public_key");
    if (!inviter_key) return std::nullopt;
    OpenInvitation open{.inviter_key = *inviter_key,
                        .temporary_psk = required(take_psk("temporary_psk"))};
    if (std::optional<Secret> bytes = take_32_bytes("temporary_identity", from_base64)) {
      open.temporary_identity = std::make_shared<const Identity>(std::move(*bytes));
      open.temporary_key = open.temporary_identity->public_key();
      return open;
    }
    open.temporary_key = required(take_key("temporary_public_key"));
    const std::string_view text = required(take("expires"));
    std::uint64_t seconds = 0;
    std::from_chars(text.begin(), text.end(), seconds);
    if (seconds > latest_wall_seconds) refuse_as_damaged();
    open.expires = WallTime(std::chrono::seconds(seconds));
    return open;
  }

  void check_version() {
    const std::string_view text = required(take("version"));
    unsigned version = 0;
    std::from_chars(text.begin(), text.end(), version);
    if (version > state_version) {
      fail(
          ErrorCode::failed,
          "the state file {} is from a newer version of treekey (format {}), and is left as it is; "
          "upgrade treekey",
          name_, version);
    }
    if (version != state_version) refuse_as_damaged();
  }

  template <typename Value>
  [[nodiscard]] Value required(const std::optional<Value>& value) const {
    if (!value) refuse_as_damaged();
    return *value;
  }

  [[nodiscard]] bool is_at_end() const { return rest_.empty(); }

  [[noreturn]] void refuse_as_damaged() const {
    fail(ErrorCode::failed,
         R"(the state file {} is damaged, and is left as it is; restore it from a backup, and run )"
         R"("treekey reload". With no backup, a peer that has a public_key goes back to the )"
         "configured credentials if you delete the file; for one that has an invitation, {}",
         name_, pair_anew_advice);
  }

 private:
  std::optional<Secret> take_32_bytes(std::string_view name,
                                      std::optional<Secret> (*decode)(std::string_view)) {
    const std::optional<std::string_view> text = take(name);
    if (!text) return std::nullopt;
    std::optional<Secret> bytes = decode(*text);
    if (!bytes || bytes->size() != sizeof(Digest)) refuse_as_damaged();
    return bytes;
  }

  std::string_view name_;
  WipedVector<char> text_;
  std::string_view rest_;
};

void add_lines_of(const OpenInvitation& open, WipedVector<char>& text) {
  add_line(text, "inviter_public_key", to_string(open.inviter_key));
  add_line(text, "temporary_psk", to_base64(open.temporary_psk.bytes()));
  if (open.is_on_joiner()) {
    add_line(text, "temporary_identity", to_base64(open.temporary_identity->private_key().bytes()));
  } else {
    add_line(text, "temporary_public_key", to_string(open.temporary_key));
    add_line(text, "expires", std::to_string(open.expires.time_since_epoch().count()));
  }
}

/// Every line but the checksum. The PSK of psk_file is not copied here, since the configuration may
/// keep it in a safer place. That of next_psk_file is, once it is in use, since it is then the only
/// one that the peer accepts.
WipedVector<char> lines_of(const PairState& state) {
  const auto& [key, psk, acknowledged, renewing_psk, invitation, open_invitation] = state;
  WipedVector<char> text;
  add_line(text, "version", std::to_string(state_version));
  if (invitation.empty()) {
    add_line(text, "configured_public_key", to_string(key.configured));
  } else {
    add_line(text, "invitation", invitation);
    if (open_invitation) add_lines_of(*open_invitation, text);
  }
  if (key.spent) add_line(text, "configured_next_public_key", to_string(*key.spent));
  if (key.in_use != key.configured) add_line(text, "public_key", to_string(key.in_use));
  if (key.has_learnt_next()) add_line(text, "next_public_key", to_string(key.next.value()));
  add_line(text, "configured_psk_id", to_hex(psk.configured.id()));
  if (psk.spent) add_line(text, "configured_next_psk_id", to_hex(psk.spent->id()));
  if (psk.in_use != psk.configured) add_line(text, "psk", to_base64(psk.in_use.bytes()));
  if (psk.has_learnt_next()) add_line(text, "next_psk", to_base64(psk.next.value().bytes()));
  if (renewing_psk) add_line(text, "renewing_psk", "yes");
  if (acknowledged) add_line(text, "acknowledged", to_string(*acknowledged));
  return text;
}

/// A right checksum does not show that treekey wrote the file. Until a join has finished, the
/// configuration supplies no credentials, so the file itself must have all that it refers to.
bool is_complete(const PairState& state) {
  if (!state.open_invitation && !state.is_lost()) return true;
  return !state.psk.configured.exists() && (!state.is_bound() || state.key.in_use.exists());
}

}  // namespace

WipedVector<char> format_state(const PairState& state) {
  const bool has_news = state.is_outdated() || state.key.has_learnt_next() ||
                        state.psk.has_learnt_next() || state.renewing_psk || state.acknowledged ||
                        (!state.invitation.empty() && !state.is_lost());
  if (!has_news) return {};
  WipedVector<char> text = lines_of(state);
  add_line(text, "checksum", checksum_of_lines(text));
  return text;
}

PairState parse_state(ByteView content, std::string_view name) {
  StateReader file(content, name);
  file.check_version();
  PairState state;
  state.invitation = file.take("invitation").value_or("");
  if (state.invitation.empty()) {
    state.key.configured = file.required(file.take_key("configured_public_key"));
  } else {
    state.open_invitation = file.take_open_invitation();
  }
  state.key.spent = file.take_key("configured_next_public_key");
  state.key.in_use = file.take_key("public_key").value_or(state.key.configured);
  state.key.next = file.take_key("next_public_key");
  state.psk.configured = file.required(file.take_psk_id("configured_psk_id"));
  state.psk.spent = file.take_psk_id("configured_next_psk_id");
  state.psk.in_use = file.take_psk("psk").value_or(state.psk.configured);
  state.psk.next = file.take_psk("next_psk");
  state.renewing_psk = file.take("renewing_psk").has_value();
  state.acknowledged = file.take_key("acknowledged");
  if (file.take("checksum") != checksum_of_lines(lines_of(state)) || !file.is_at_end() ||
      !is_complete(state)) {
    file.refuse_as_damaged();
  }
  return state;
}

}  // namespace treekey
