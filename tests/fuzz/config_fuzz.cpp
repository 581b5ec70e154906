// Any bytes as the main file, a file in peers.d, a PSK and an identity: a result or an Error.

#include <cassert>

#include "common/config/config.hpp"
#include "common/config/secret_files.hpp"

using namespace treekey;

namespace {

template <typename Read>
void attempt(const Read& read, std::string_view error_prefix = "") {
  try {
    read();
  } catch (const Error& error) {
    const std::string_view message = error.what();
    assert(message.starts_with(error_prefix) && message.find('\n') == std::string_view::npos);
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const ByteView content(data, size);
  attempt(
      [&] {
        const TomlTable file = TomlTable::parse(content, "file");
        Config config;
        attempt([&] { add_peers(config, file, "/folder"); }, "file:");
        parse_config(file, "/folder");
      },
      "file:");
  attempt([&] { parse_psk(content, "psk"); });
  if (as_chars(content).starts_with("-----")) {
    attempt([&] { Identity::from_pem(as_chars(content)); });
  }
  return 0;
}
