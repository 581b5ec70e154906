// The commands that fetch keys.

#include <unistd.h>

#include <algorithm>
#include <sstream>

#include "client/cli/claim_exec.hpp"
#include "client/cli/key_printer.hpp"
#include "client/lib/claim.hpp"
#include "client/lib/order.hpp"
#include "client/lib/report.hpp"
#include "client/os/signals.hpp"
#include "common/crypto/hash.hpp"
#include "common/crypto/key_id.hpp"
#include "common/util/encoding.hpp"
#include "common/util/fail.hpp"
#include "common/util/files.hpp"
#include "common/util/text.hpp"

namespace treekey::cli {
namespace {

constexpr std::size_t max_id_list_size = 32 << 20;

std::vector<std::string> read_ids() {
  const auto text = decode_text(read_all(STDIN_FILENO, "standard input", max_id_list_size));
  std::istringstream lines{std::string(view(text))};
  std::vector<std::string> ids;
  std::size_t number = 1;
  for (std::string line; std::getline(lines, line); ++number) {
    std::istringstream words{std::string(trim(line))};
    for (std::string word; words >> word;) {
      try {
        ids.push_back(to_string(KeyId::parse(word)));
      } catch (const Error& error) {
        reject("line {} of standard input holds something other than IDs: {}", number,
               error.what());
      }
    }
  }
  if (ids.empty()) reject("standard input holds no key IDs; give one a line");
  return ids;
}

/// Returns how many keys it printed. The others expired while standard output was blocked.
std::size_t print_unexpired(std::span<const NewKey> keys, Format format) {
  KeyPrinter printer(format, format != Format::json);
  while (!keys.empty()) {
    KeyPrinter::wait_until_writable();
    const Time now = BootClock::now();
    while (!keys.empty() && (keys.front().expires <= now || printer.add(keys.front().key))) {
      keys = keys.subspan(1);
    }
    printer.write();
  }
  return printer.keys_begun();
}

/// Tells the claim how far the output got, also when a write fails or a signal comes.
void print_claimed(std::span<const Key> keys, Format format, Claim& claim) {
  KeyPrinter printer(format, false);
  try {
    while (!keys.empty()) {
      KeyPrinter::wait_until_writable();
      while (!keys.empty() && printer.add(keys.front())) keys = keys.subspan(1);
      printer.write();
    }
  } catch (...) {
    claim.mark_delivered(printer.keys_begun());
    throw;
  }
  claim.mark_delivered(printer.keys_begun());
}

/// The prefix keeps this hash apart from any that an application derives from the key.
std::string fingerprint_of(const Key& key) {
  Text hashed;
  append(hashed, "treekey fingerprint");
  append_key(hashed, key, Format::raw);
  const Digest digest = sha256(hashed);
  return to_hex(ByteView(digest).first(8));
}

void print_fingerprint(const Key& key, Format format) {
  if (format == Format::json) {
    return print_line(fmt::format(R"({{"peer":{},"id":"{}","bits":{},"fingerprint":"{}"}})",
                                  json_string(key.peer), key.id, 8 * key.secret.bytes().size(),
                                  fingerprint_of(key)));
  }
  print_line(fingerprint_of(key));
  if (isatty(STDERR_FILENO) != 0) {
    note(fmt::format("to compare the same key after a rotation, add: --id {}", key.id));
  }
}

}  // namespace

void get(const Arguments& arguments) {
  if (arguments.fingerprint &&
      (arguments.format == Format::hex || arguments.format == Format::raw)) {
    reject("--fingerprint is the same for every format of a key; leave out --format");
  }
  Client client(arguments.client);
  const Key key = arguments.id ? client.get_by_id(arguments.peer, *arguments.id, arguments.key)
                               : client.get(arguments.peer, arguments.key);
  if (arguments.fingerprint) return print_fingerprint(key, arguments.format);
  Text text;
  append_key(text, key, arguments.format);
  print(text);
}

void new_keys(const Arguments& arguments) {
  if (arguments.format == Format::raw) {
    reject("new prints an ID beside each key, so it cannot print raw; choose base64 or hex");
  }
  Calls calls(arguments.client);
  Order order(arguments.peer, arguments.count, arguments.key, [&](const std::vector<NewKey>& keys) {
    return print_unexpired(keys, arguments.format);
  });
  run_order(calls, order);
}

void claim(const Arguments& arguments) {
  std::vector<std::string> ids;
  for (const std::string& id : arguments.ids) {
    std::ranges::move(id == "-" ? read_ids() : std::vector{id}, std::back_inserter(ids));
  }
  Calls calls(arguments.client);
  Claim wanted(arguments.peer, ids, arguments.key.label);
  const auto print_keys = [&](const std::vector<Key>& keys) {
    print_claimed(keys, arguments.format, wanted);
  };
  defer_fatal_signals();
  try {
    if (arguments.command.empty()) {
      run_claim(calls, wanted, print_keys, throw_if_stop_requested);
    } else {
      claim_for_command(calls, wanted, arguments);
    }
  } catch (...) {
    obey_deferred_signal();
    throw;
  }
  obey_deferred_signal();
}

}  // namespace treekey::cli
