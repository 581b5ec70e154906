// treekey.h, on top of Client and Watcher.

#include <algorithm>
#include <map>
#include <mutex>

#include "client/lib/connection.hpp"
#include "client/lib/report.hpp"
#include "common/protocol/key_schedule.hpp"
#include "common/util/text.hpp"
#include "treekey/treekey.h"

struct treekey_client {
  treekey::ClientOptions options;
  treekey::Client client{options};
};

struct treekey_key : treekey::Key {};

struct treekey_status {
  template <typename Value>
  using Fields = std::map<std::string_view, Value>;

  std::string version;
  std::string public_key;
  std::vector<Fields<std::string>> texts;  // for each peer
  std::vector<Fields<std::uint64_t>> numbers;
};

struct treekey_watcher : treekey::Watcher {
  std::mutex waiting{};  // held until the key has been copied, which is after Watcher::wait()
};

namespace treekey {
namespace {

/// Of a fixed size, so that reporting a lack of memory needs none.
thread_local std::array<char, 2048> last_error;

int remember(std::string_view message, int code) {
  last_error.at(message.copy(last_error.data(), last_error.size() - 1)) = '\0';
  return code;
}

int guarded(const auto& work) {
  try {
    work();
    return TREEKEY_OK;
  } catch (const Error& error) {
    return remember(error.what(), error.exit_code());
  } catch (const std::exception& error) {
    return remember(error.what(), TREEKEY_FAILED);
  }
}

template <typename T>
T* given(T* pointer, std::string_view name) {
  if (pointer == nullptr) reject("the argument {} is null; see treekey.h", name);
  return pointer;
}

/// Sets `*result` to what `make` returns, or after an error to null or 0.
template <typename T>
int deliver(T* result, const auto& make) {
  return guarded([&] {
    *given(result, "for the result") = {};
    *result = make();
  });
}

std::string or_empty(const char* text) { return text != nullptr ? text : ""; }

std::string label_of(const void* label, std::size_t size) {
  if (size > KeyUse::max_label_size) {
    reject("label_size is {}; use at most {}", size, KeyUse::max_label_size);
  }
  return size == 0 ? "" : std::string(static_cast<const char*>(given(label, "label")), size);
}

std::span<treekey_key*> emptied(treekey_key** keys, std::size_t count) {
  check_key_count(count);
  std::fill_n(given(keys, "keys"), count, nullptr);
  return {keys, count};
}

treekey_status decode(const v1::StatusReply& report) {
  const Status status = decode_status(report);
  treekey_status fields{status.version, status.public_key};
  for (int i = 0; i < report.peers_size(); ++i) {
    auto& texts = fields.texts.emplace_back();
    auto& numbers = fields.numbers.emplace_back();
    for (const auto& [name, value] : fields_of(status.peers.at(i), report.peers(i))) {
      if (const auto* text = std::get_if<std::string>(&value)) {
        texts[name] = *text;
      } else if (const auto* number = std::get_if<StatusField::Number>(&value)) {
        numbers[name] = number->value_or(0);
      } else {
        numbers[name] = std::get<bool>(value) ? 1 : 0;
      }
    }
  }
  return fields;
}

template <typename Value>
const Value& field_of(const std::vector<treekey_status::Fields<Value>>& peers, std::size_t index,
                      const char* name) {
  if (index >= peers.size()) {
    reject("there is no peer at index {}; the status has {}", index, peers.size());
  }
  const auto field = peers[index].find(given(name, "field"));
  if (field != peers[index].end()) return field->second;
  std::string names;
  for (const auto& [known, value] : peers[index]) names += fmt::format(" {}", known);
  reject("there is no field {} of this type; choose from:{}", quote(name), names);
}

}  // namespace
}  // namespace treekey

using namespace treekey;

const char* treekey_error() { return last_error.data(); }

int treekey_client_new(const char* socket, uint32_t timeout_ms, treekey_client** client) {
  return deliver(client, [&] {
    return new treekey_client{{.socket = find_socket({.socket = or_empty(socket)}),
                               .timeout = std::chrono::milliseconds(timeout_ms)}};
  });
}

void treekey_client_free(treekey_client* client) { delete client; }

int treekey_get(treekey_client* client, const char* peer, const void* label, size_t label_size,
                unsigned bits, treekey_key** key) {
  return deliver(key, [&] {
    const KeyOptions options{label_of(label, label_size), bits};
    return new treekey_key{given(client, "client")->client.get(or_empty(peer), options)};
  });
}

int treekey_get_by_id(treekey_client* client, const char* peer, const char* id, const void* label,
                      size_t label_size, unsigned bits, treekey_key** key) {
  return deliver(key, [&] {
    const KeyOptions options{label_of(label, label_size), bits};
    return new treekey_key{
        given(client, "client")->client.get_by_id(or_empty(peer), given(id, "id"), options)};
  });
}

int treekey_new_keys(treekey_client* client, const char* peer, size_t count, const void* label,
                     size_t label_size, unsigned bits, treekey_key** keys) {
  return guarded([&] {
    std::span<treekey_key*> room = emptied(keys, count);
    const auto receive = [&](std::vector<Key> made) {
      for (Key& key : made) {
        room.front() = new treekey_key{std::move(key)};
        room = room.subspan(1);
      }
    };
    const KeyOptions options{label_of(label, label_size), bits};
    given(client, "client")->client.new_keys(or_empty(peer), count, options, receive);
  });
}

int treekey_claim(treekey_client* client, const char* peer, const char* const* ids, size_t count,
                  const void* label, size_t label_size, treekey_key** keys) {
  return guarded([&] {
    const std::span<treekey_key*> room = emptied(keys, count);
    std::vector<std::string> wanted;
    for (const char* id : std::span(given(ids, "ids"), count)) {
      wanted.emplace_back(given(id, "ids has an entry that"));
    }
    // The handles are made while a lack of memory still gives the keys back to the daemon.
    std::vector<std::unique_ptr<treekey_key>> handles;
    const auto receive = [&](std::vector<Key> claimed) {
      for (Key& key : claimed)
        handles.push_back(std::make_unique<treekey_key>(treekey_key{std::move(key)}));
    };
    given(client, "client")
        ->client.claim(or_empty(peer), wanted, label_of(label, label_size), receive);
    std::ranges::transform(handles, room.begin(), [](auto& handle) { return handle.release(); });
  });
}

int treekey_rotate(treekey_client* client, const char* peer, char* id, size_t id_size) {
  return guarded([&] {
    if (id_size > 0) *given(id, "id") = '\0';
    if (id != nullptr && id_size < TREEKEY_ID_SIZE) {
      reject("an ID does not fit in {} bytes; give TREEKEY_ID_SIZE", id_size);
    }
    const std::string latest = given(client, "client")->client.rotate(or_empty(peer));
    if (id != nullptr) id[latest.copy(id, id_size - 1)] = '\0';
  });
}

const char* treekey_key_peer(const treekey_key* key) { return key ? key->peer.c_str() : nullptr; }

const char* treekey_key_id(const treekey_key* key) { return key ? key->id.c_str() : nullptr; }

const uint8_t* treekey_key_bytes(const treekey_key* key) {
  return key ? key->secret.bytes().data() : nullptr;
}

size_t treekey_key_size(const treekey_key* key) { return key ? key->secret.size() : 0; }

void treekey_key_free(treekey_key* key) { delete key; }

int treekey_status_new(treekey_client* client, const char* peer, treekey_status** status) {
  return deliver(status, [&] {
    return new treekey_status(
        decode(fetch_report(given(client, "client")->options, or_empty(peer))));
  });
}

const char* treekey_status_version(const treekey_status* status) {
  return status ? status->version.c_str() : nullptr;
}

const char* treekey_status_public_key(const treekey_status* status) {
  return status ? status->public_key.c_str() : nullptr;
}

size_t treekey_status_peers(const treekey_status* status) {
  return status ? status->texts.size() : 0;
}

int treekey_status_text(const treekey_status* status, size_t index, const char* field,
                        const char** text) {
  return deliver(text,
                 [&] { return field_of(given(status, "status")->texts, index, field).c_str(); });
}

int treekey_status_number(const treekey_status* status, size_t index, const char* field,
                          uint64_t* number) {
  return deliver(number, [&] { return field_of(given(status, "status")->numbers, index, field); });
}

void treekey_status_free(treekey_status* status) { delete status; }

int treekey_watcher_new(const treekey_client* client, const char* peer, const void* label,
                        size_t label_size, unsigned bits, treekey_watcher** watcher) {
  return deliver(watcher, [&] {
    const KeyOptions options{label_of(label, label_size), bits};
    return new treekey_watcher{Watcher(given(client, "client")->options, or_empty(peer), options)};
  });
}

int treekey_watcher_wait(treekey_watcher* watcher, uint32_t limit_ms, treekey_key** key) {
  return deliver(key, [&]() -> treekey_key* {
    const std::unique_lock only_waiter(given(watcher, "watcher")->waiting, std::try_to_lock);
    if (!only_waiter) reject("another thread is waiting on this watcher; give each thread its own");
    if (!watcher->wait(std::chrono::milliseconds(limit_ms))) {
      const std::string& outage = watcher->outage();
      throw Error(ErrorCode::timeout, outage.empty() ? "the key has not changed" : outage);
    }
    const std::optional<Key>& latest = watcher->key();
    if (!latest) return nullptr;
    return new treekey_key{{latest->peer, latest->id, Secret(latest->secret.bytes())}};
  });
}

void treekey_watcher_free(treekey_watcher* watcher) { delete watcher; }
