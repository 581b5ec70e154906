// The text of a record file. docs/guides/wireguard.md describes it.

#include "client/wireguard/records.hpp"

#include <algorithm>
#include <charconv>

#include "client/wireguard/interface.hpp"
#include "common/config/config.hpp"
#include "common/config/wireguard_key.hpp"

namespace treekey::wireguard {
namespace {

constexpr std::string_view format_name = "treekey-wireguard ";
constexpr std::string_view first_line = "treekey-wireguard 1";
/// Shows that the file was not cut short.
constexpr std::string_view last_line = "end";
constexpr std::string_view no_value = "-";
constexpr std::string_view static_origin = "static";
constexpr std::string_view own_origin = "treekey";
/// In the order of Record::Phase.
constexpr std::array<std::string_view, 4> phase_names{"keyed", "removed", "released", "left"};

std::optional<Digest> parse_digest(std::string_view text) {
  const std::optional<Secret> bytes = from_hex(text);
  if (!bytes || bytes->size() != sizeof(Digest)) return std::nullopt;
  Digest digest;
  std::ranges::copy(bytes->bytes(), digest.begin());
  return digest;
}

std::optional<Record::Hold> parse_hold(std::string_view until, std::string_view key_hash) {
  std::int64_t nanoseconds = 0;
  const auto [end, error] = std::from_chars(until.begin(), until.end(), nanoseconds);
  const std::optional<Digest> hash = parse_digest(key_hash);
  if (error != std::errc() || end != until.end() || nanoseconds < 0 || !hash) return std::nullopt;
  return Record::Hold{Time(Duration(nanoseconds)), *hash};
}

/// Returns false for a line that format_records() could not have written.
bool add_record(Records& records, std::string_view line) {
  const std::vector<std::string_view> fields = split(line, ' ');
  if (fields.size() != 6 && fields.size() != 8) return false;
  const auto* phase = std::ranges::find(phase_names, fields[2]);
  if (parse_wireguard_key(fields[0]) != fields[0] || phase == phase_names.end()) return false;
  try {
    check_peer_name(fields[1]);
  } catch (const Error&) {
    return false;
  }
  const std::optional<Digest> hash = parse_digest(fields[4]);
  if (!hash || (fields[5] != static_origin && fields[5] != own_origin)) return false;
  Record record{.peer = std::string(fields[1]),
                .phase = static_cast<Record::Phase>(phase - phase_names.begin()),
                .old_key = from_base64(fields[3]).value_or(Secret()),
                .old_key_hash = *hash,
                .old_key_is_static = fields[5] == static_origin,
                .hold = fields.size() == 8 ? parse_hold(fields[6], fields[7]) : std::nullopt};
  const bool has_right_key = record.is_ours() ? record.old_key.size() == wireguard_key_size &&
                                                    hash_of(record.old_key) == *hash
                                              : fields[3] == no_value;
  return has_right_key && (record.hold || fields.size() == 6) &&
         records.emplace(fields[0], std::move(record)).second;
}

}  // namespace

WipedVector<char> format_records(const Records& records) {
  WipedVector<char> text;
  const auto add = [&](std::string_view more) {
    text.insert(text.end(), more.begin(), more.end());
  };
  add(first_line);
  for (const auto& [key, record] : records) {
    add(fmt::format("\n{} {} {} ", key, record.peer,
                    phase_names.at(static_cast<std::size_t>(record.phase))));
    add(record.old_key.empty() ? no_value : as_chars(encode_for_wg(record.old_key).bytes()));
    add(fmt::format(" {} {}", to_hex(record.old_key_hash),
                    record.old_key_is_static ? static_origin : own_origin));
    if (!record.hold) continue;
    add(fmt::format(" {} {}", record.hold->until.time_since_epoch().count(),
                    to_hex(record.hold->key_hash)));
  }
  add(fmt::format("\n{}\n", last_line));
  return text;
}

Records parse_records(std::string_view text, const std::string& name) {
  std::vector<std::string_view> lines = split(text, '\n');
  std::erase_if(lines, [](std::string_view line) { return trim(line).empty(); });
  const auto refuse = [&](std::size_t index) {
    reject(
        "{} is damaged at line {}; restore it from a backup, or delete it, which loses the "
        "preshared keys that its tunnels had before",
        name, index + 1);
  };
  if (lines.empty() || !lines.front().starts_with(format_name)) refuse(0);
  if (trim(lines.front()) != first_line)
    reject("{} is from a later version of treekey; upgrade", name);
  Records records;
  for (std::size_t index = 1; index + 1 < lines.size(); ++index) {
    if (!add_record(records, trim(lines[index]))) refuse(index);
  }
  if (trim(lines.back()) != last_line) refuse(lines.size() - 1);
  return records;
}

}  // namespace treekey::wireguard
