// Prints what a program takes from the headers of a release into its own code: sizes, offsets and
// constants. Every later version's headers must print the same.

#include <cstddef>
#include <iostream>
#include <treekey/client.hpp>
#include <type_traits>
#include <typeinfo>

namespace {

using namespace treekey;

struct Anything {
  template <typename T>
  operator T() const;
};

/// A new field may fit into padding and move nothing, but an older program never initializes it.
template <typename T, typename... Fields>
constexpr std::size_t field_count() {
  if constexpr (requires { T{Fields{}..., Anything{}}; }) {
    return field_count<T, Fields..., Anything>();
  } else {
    return sizeof...(Fields);
  }
}

template <typename T>
void print_type(const char* name) {
  std::cout << name << ": " << sizeof(T) << " bytes, aligned to " << alignof(T);
  if constexpr (std::is_aggregate_v<T>) std::cout << ", " << field_count<T>() << " fields";
  std::cout << '\n';
}

/// Without offsetof, which is not defined for a struct that holds a std::filesystem::path.
template <typename T, typename Field>
void print_field(const char* name, Field T::* field) {
  const T whole{};
  const std::ptrdiff_t offset =
      reinterpret_cast<const char*>(&(whole.*field)) - reinterpret_cast<const char*>(&whole);
  std::cout << name << ": " << typeid(Field).name() << " at " << offset << '\n';
}

void print_code(const char* name, ErrorCode code) {
  std::cout << name << ": " << static_cast<int>(code) << ", exits with "
            << Error(code, "").exit_code() << '\n';
}

#define TYPE(T) print_type<T>(#T)
#define FIELD(T, field) print_field(#T "::" #field, &T::field)
#define CODE(name) print_code("ErrorCode::" #name, ErrorCode::name)

}  // namespace

int main() {
  TYPE(ClientOptions);
  FIELD(ClientOptions, socket);
  FIELD(ClientOptions, config);
  FIELD(ClientOptions, timeout);

  TYPE(KeyOptions);
  FIELD(KeyOptions, label);
  FIELD(KeyOptions, bits);

  TYPE(Key);
  FIELD(Key, peer);
  FIELD(Key, id);
  FIELD(Key, secret);

  TYPE(PeerStatus);
  FIELD(PeerStatus, name);
  FIELD(PeerStatus, state);
  FIELD(PeerStatus, public_key);
  FIELD(PeerStatus, address);
  FIELD(PeerStatus, leader);
  FIELD(PeerStatus, key_id);
  FIELD(PeerStatus, key_age);
  FIELD(PeerStatus, group);
  FIELD(PeerStatus, post_quantum);
  FIELD(PeerStatus, last_error);
  FIELD(PeerStatus, steps);
  FIELD(PeerStatus, round_trips);
  FIELD(PeerStatus, agreements);
  FIELD(PeerStatus, pool);
  FIELD(PeerStatus, pool_target);
  FIELD(PeerStatus, unclaimed);
  FIELD(PeerStatus, bytes_sent);
  FIELD(PeerStatus, bytes_received);

  TYPE(Status);
  FIELD(Status, version);
  FIELD(Status, public_key);
  FIELD(Status, peers);

  TYPE(Client);
  TYPE(Watcher);
  TYPE(Secret);
  TYPE(Error);
  TYPE(ErrorCode);
  CODE(failed);
  CODE(invalid);
  CODE(unreachable);
  CODE(timeout);
  CODE(unknown_peer);
  CODE(unknown_key);
  CODE(wrong_label);
}
