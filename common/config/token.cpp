#include "common/config/token.hpp"

#include <algorithm>
#include <boost/endian/conversion.hpp>
#include <cassert>
#include <optional>

#include "common/crypto/hash.hpp"
#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"
#include "proto/token.pb.h"

namespace treekey {
namespace {

constexpr std::string_view token_word = "treekey";
constexpr std::string_view token_version = "1";
constexpr std::size_t token_length_size = 2;
constexpr std::size_t token_header_size = token_length_size + 1;
constexpr std::size_t token_checksum_size = 8;

std::uint8_t check_byte_of_length(ByteView header) {
  return sha256(header.first(token_length_size)).front();
}

[[noreturn]] void refuse_token(std::string_view fault) {
  reject(R"(the token is {}; copy all of it again, or get a new one from "treekey invite")", fault);
}

bool is_letter_or_digit(char c) {
  return (c >= '0' && c <= '9') || (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z');
}

/// Reads the letters and digits of a text in lower case, and passes over all that is between them.
class TokenScanner {
 public:
  explicit TokenScanner(std::string_view text) : rest_(text) {}

  /// Moves behind the next "treekeyN-", and returns N. Empty at the end of the text.
  std::string find_prefix() {
    while (!rest_.empty()) {
      TokenScanner attempt = *this;
      if (std::string version = attempt.take_prefix(); !version.empty()) {
        *this = attempt;
        return version;
      }
      take();
    }
    return {};
  }

  /// Adds bytes until there are `size`, or throws.
  void take_bytes(WipedVector<std::uint8_t>& bytes, std::size_t size) {
    WipedVector<char> digits(2 * (size - bytes.size()));
    if (!has_at_least(digits.size())) refuse_token("cut short");
    std::ranges::generate(digits, [this] { return take(); });
    const std::optional<Secret> decoded = from_hex(view(digits));
    if (!decoded) refuse_token("damaged");
    std::ranges::copy(decoded->bytes(), std::back_inserter(bytes));
  }

  /// Whether more hexadecimal digits follow than a word or a number would have.
  [[nodiscard]] bool has_digits_of_token() const {
    constexpr int least_digits = 24;
    TokenScanner ahead = *this;
    for (int count = 0; count < least_digits; ++count) {
      if (const char digit = ahead.take(); digit == 0 || digit > 'f') return false;
    }
    return true;
  }

  [[nodiscard]] bool is_inside_word() const {
    return !rest_.empty() && is_letter_or_digit(rest_.front());
  }

 private:
  /// 0 at the end of the text.
  char take() {
    while (!rest_.empty() && !is_inside_word()) rest_.remove_prefix(1);
    if (rest_.empty()) return 0;
    const char taken = rest_.front();
    rest_.remove_prefix(1);
    return taken >= 'A' && taken <= 'Z' ? static_cast<char>(taken - 'A' + 'a') : taken;
  }

  std::string take_prefix() {
    if (!std::ranges::all_of(token_word, [this](char letter) { return take() == letter; })) {
      return {};
    }
    std::string version;
    for (char digit = take(); digit >= '0' && digit <= '9' && version.size() < 4; digit = take()) {
      version += digit;
      if (has_dash_before_next_word()) return version;
    }
    return {};
  }

  /// Some editors put U+2010 to U+2015 in the place of a hyphen.
  [[nodiscard]] bool has_dash_before_next_word() const {
    const std::string_view gap(rest_.begin(), std::ranges::find_if(rest_, is_letter_or_digit));
    return std::ranges::any_of(
        std::array{"-", "\u2010", "\u2011", "\u2012", "\u2013", "\u2014", "\u2015"},
        [&](const char* dash) { return gap.find(dash) != std::string_view::npos; });
  }

  [[nodiscard]] bool has_at_least(std::size_t count) const {
    TokenScanner ahead = *this;
    while (count > 0 && ahead.take() != 0) --count;
    return count == 0;
  }

  std::string_view rest_;
};

/// All the bytes of the token whose prefix the scanner has just passed, once they are checked.
WipedVector<std::uint8_t> take_token_bytes(TokenScanner& scanner, const std::string& version) {
  if (version.starts_with('0')) refuse_token("damaged");
  if (version != token_version) {
    reject("the token is from a newer version of treekey (format {}); upgrade treekey on this host",
           version);
  }
  WipedVector<std::uint8_t> bytes;
  scanner.take_bytes(bytes, token_header_size);
  if (bytes.back() != check_byte_of_length(bytes)) refuse_token("damaged");
  const std::size_t checked =
      token_header_size + Token::secret_size + boost::endian::load_big_u16(bytes.data());
  scanner.take_bytes(bytes, checked + token_checksum_size);
  const Digest checksum = sha256(ByteView(bytes).first(checked));
  if (scanner.is_inside_word() ||
      !std::ranges::equal(ByteView(bytes).subspan(checked),
                          ByteView(checksum).first(token_checksum_size))) {
    refuse_token("damaged");
  }
  return bytes;
}

Token decode_token(ByteView bytes) {
  const ByteView body = bytes.first(bytes.size() - token_checksum_size).subspan(token_header_size);
  const ByteView encoded = body.subspan(Token::secret_size);
  Token token{.secret = Secret(body.first(Token::secret_size))};
  v1::Invitation content;
  if (!content.ParseFromArray(encoded.data(), static_cast<int>(encoded.size())) ||
      content.public_key().size() != token.inviter_key.bytes.size() ||
      static_cast<std::size_t>(content.addresses_size()) > Token::max_addresses ||
      content.expires() > latest_wall_seconds) {
    refuse_token("damaged");
  }
  std::ranges::copy(as_bytes(content.public_key()), token.inviter_key.bytes.begin());
  if (!token.inviter_key.exists()) refuse_token("damaged");
  token.expires = WallTime(std::chrono::seconds(content.expires()));
  token.inviter_name = content.name();
  token.addresses.assign(content.addresses().begin(), content.addresses().end());
  return token;
}

}  // namespace

WipedVector<char> format_token(const Token& token) {
  v1::Invitation content;
  content.set_name(token.inviter_name);
  for (const std::string& address : token.addresses) content.add_addresses(address);
  content.mutable_public_key()->assign(as_chars(token.inviter_key.bytes));
  content.set_expires(static_cast<std::uint64_t>(token.expires.time_since_epoch().count()));
  const std::string encoded = content.SerializeAsString();
  assert(token.secret.size() == Token::secret_size && encoded.size() <= UINT16_MAX);

  WipedVector<std::uint8_t> bytes(token_header_size);
  const auto append = [&](ByteView more) { std::ranges::copy(more, std::back_inserter(bytes)); };
  boost::endian::store_big_u16(bytes.data(), static_cast<std::uint16_t>(encoded.size()));
  bytes.back() = check_byte_of_length(bytes);
  append(token.secret.bytes());
  append(as_bytes(encoded));
  const Digest checksum = sha256(bytes);
  append(ByteView(checksum).first(token_checksum_size));

  WipedVector<char> text;
  std::string digits = to_hex(bytes);
  std::ranges::copy(fmt::format("{}{}-", token_word, token_version), std::back_inserter(text));
  std::ranges::copy(digits, std::back_inserter(text));
  wipe(digits);
  return text;
}

// The text around a token may have a prefix too, as in a host name "treekey1-db". A prefix without
// the digits of a token behind it counts only if there is nothing better.
Token parse_token(std::string_view text) {
  WipedVector<std::uint8_t> found;
  std::optional<std::pair<TokenScanner, std::string>> doubtful;
  TokenScanner scanner(text);
  for (std::string version; !(version = scanner.find_prefix()).empty();) {
    if (!scanner.has_digits_of_token()) {
      if (!doubtful) doubtful.emplace(scanner, version);
      continue;
    }
    WipedVector<std::uint8_t> bytes = take_token_bytes(scanner, version);
    if (!found.empty() && bytes != found) {
      reject("there is more than one token; give only the latest");
    }
    found = std::move(bytes);
  }
  if (found.empty() && doubtful) found = take_token_bytes(doubtful->first, doubtful->second);
  if (!found.empty()) return decode_token(found);
  reject(R"(there is no token in the input; "treekey invite" on the other host prints one, which )"
         R"(starts with "{}{}-")",
         token_word, token_version);
}

}  // namespace treekey
