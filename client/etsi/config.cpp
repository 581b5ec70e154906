#include "client/etsi/config.hpp"

#include <unistd.h>

#include <algorithm>

#include "common/config/config.hpp"
#include "common/config/toml_table.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

using namespace std::chrono_literals;

/// Each connection may hold one to the daemon, which takes 1,024 clients in all.
constexpr std::int64_t most_connections = 1000;

void require(const TomlTable& table, std::string_view key, std::string_view example) {
  if (!table.has(key)) table.refuse(key, fmt::format("{} is missing; add {}", key, example));
}

void check_id(const TomlTable& table, std::string_view key, std::string_view id) {
  const auto is_control = [](unsigned char c) { return c < ' ' || c == 0x7f; };
  if (id.empty() || id.size() > max_id_size || std::ranges::any_of(id, is_control)) {
    table.refuse(key, fmt::format("{} cannot be an ID; use 1 to {} bytes and no control characters",
                                  quote(id), max_id_size));
  }
}

NamedFile read_pem_file(const TomlTable& main, std::string_view key, std::string_view example,
                        const Path& folder) {
  require(main, key, fmt::format(R"(a line like {} = "{}")", key, example));
  return {*main.path(key, folder), fmt::format("{}: {}", main.where(key), key)};
}

void read_local_saes(const TomlTable& main, GatewayConfig& config) {
  const std::vector<std::string> ids =
      main.texts("local_saes").value_or(std::vector<std::string>());
  if (ids.empty()) {
    main.refuse("local_saes", R"(local_saes names nobody; list the common names of the client )"
                              R"(certificates, like local_saes = ["router-a"])");
  }
  for (const std::string& id : ids) {
    check_id(main, "local_saes", id);
    config.local_saes.insert(id);
  }
}

std::string read_peer_of(const TomlTable& remote, const std::string& id) {
  std::string peer;
  try {
    peer = *remote.text(id);
  } catch (const Error&) {
    remote.refuse(id, fmt::format(R"({} is not set to a peer's name; write "SAE ID" = "peer" with )"
                                  "both in quotes, and other settings above [remote_saes]",
                                  quote(id)));
  }
  remote.at(id, "", [&] { check_peer_name(peer); });
  return peer;
}

void read_remote_saes(const TomlTable& main, GatewayConfig& config) {
  const std::optional<TomlTable> remote = main.table("remote_saes");
  if (!remote || remote->keys().empty()) {
    main.refuse("remote_saes", R"(remote_saes names nobody; add [remote_saes] with a line like )"
                               R"(router-b = "bob" for each SAE and the peer that serves it)");
  }
  for (const std::string& key : remote->keys()) {
    const std::string id(trim(key));
    check_id(*remote, key, id);
    if (config.local_saes.contains(id) ||
        !config.remote_saes.emplace(id, read_peer_of(*remote, key)).second) {
      remote->refuse(key, fmt::format("{} is listed twice, here or in local_saes; give each SAE an "
                                      "ID of its own",
                                      quote(id)));
    }
  }
}

}  // namespace

Address parse_listen(std::string_view text) {
  Address address = Address::parse(text, default_gateway_port);
  if (address.host.find(':') == std::string::npos &&
      address.host.find_first_not_of("0123456789.") != std::string::npos) {
    reject(R"({0} is a name; give an IP address, like "127.0.0.1:{1}", or "[::]:{1}" for all)",
           quote(address.host), address.port);
  }
  return address;
}

GatewayConfig load_gateway_config(const Path& file) {
  if (access(file.c_str(), F_OK) != 0 && errno == ENOENT) {
    reject(R"(there is no configuration at {}; name one with --config, or make one with )"
           R"("treekey-etsi trial")",
           printable(file.string()));
  }
  const TomlTable main = TomlTable::load(file);
  const Path folder = file.parent_path();
  main.allow_only({"listen", "socket", "kme_id", "certificate", "private_key", "client_ca",
                   "secrets_dir", "local_saes", "remote_saes", "timeout", "idle_timeout",
                   "max_connections"});
  GatewayConfig config;
  if (const auto listen = main.text("listen")) {
    config.listen = main.at("listen", "listen: ", [&] { return parse_listen(*listen); });
  }
  config.socket = main.path("socket", folder).value_or(Path());
  require(main, "kme_id",
          R"(a line like kme_id = "alice", with the name that peers give this host)");
  config.kme_id = *main.text("kme_id");
  check_id(main, "kme_id", config.kme_id);
  config.certificate = read_pem_file(main, "certificate", "kme.crt", folder);
  config.private_key = read_pem_file(main, "private_key", "kme.key", folder);
  config.client_ca = read_pem_file(main, "client_ca", "sae-ca.crt", folder);
  config.secrets_dir = main.path("secrets_dir", folder).value_or(Path());
  read_local_saes(main, config);
  read_remote_saes(main, config);
  config.timeout = main.duration("timeout", 100ms).value_or(config.timeout);
  config.idle_timeout = main.duration("idle_timeout", 1s).value_or(config.idle_timeout);
  config.max_connections = static_cast<std::size_t>(
      main.number("max_connections", 1, most_connections).value_or(config.max_connections));
  return config;
}

}  // namespace treekey::etsi
