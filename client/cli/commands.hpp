#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/util/clock.hpp"
#include "treekey/client.hpp"

/// What each subcommand of `treekey` does. They print results and throw Error.
namespace treekey::cli {

enum class Format { base64, hex, raw, json };

/// The command line, checked for syntax. Each command reads the fields that it has options for.
struct Arguments {
  ClientOptions client;
  bool has_timeout = false;  ///< client.timeout was given, and is not the default
  Format format = Format::base64;
  std::string peer;
  KeyOptions key;
  bool dry_run = false;  // every command that changes something

  std::optional<std::string> id;  // get
  bool fingerprint = false;       // get
  std::size_t count = 1;          // new
  std::vector<std::string> ids;   // claim
  bool prometheus = false;        // status
  Duration wait{};                // check

  std::optional<std::string> listen;  // init
  bool if_missing = false;            // init
  std::optional<std::string> user;    // access

  // peer add, set and ensure; invite and join take those that are no credentials
  std::optional<std::string> public_key;
  std::vector<std::string> addresses;
  bool no_address = false;
  std::optional<std::string> psk_file;
  std::optional<std::size_t> pool;
  std::optional<bool> require_post_quantum;
  std::optional<std::string> wireguard;

  // peer set
  std::optional<std::string> next_public_key;
  std::optional<std::string> next_psk_file;
  bool no_psk = false;
  bool no_next = false;
  bool adopt = false;
  bool no_wireguard = false;

  Duration expires = std::chrono::hours(1);  // invite
  bool replace = false;                      // invite, join
  std::vector<std::string> words;            // join: the name, the token, or both
  std::optional<std::string> token_file;     // join

  bool if_exists = false;  // peer remove
  bool force = false;      // identity switch

  std::optional<std::string> out;           // watch, status
  std::optional<std::string> mode;          // watch
  std::optional<std::string> group;         // watch
  std::vector<std::string> command;         // watch, claim
  bool on_expiry = false;                   // watch
  std::optional<Duration> command_timeout;  // watch

  // wireguard
  std::string interface;
  std::optional<std::string> wg_peer;
  std::optional<std::string> instance;
  std::optional<std::string> state_dir;
  std::optional<std::string> release;
  std::optional<Duration> hold;
};

// setup.cpp
void init(const Arguments& arguments);
void pubkey(const Arguments& arguments);
void genpsk(const Arguments& arguments);

// invite.cpp
void invite(const Arguments& arguments);

// join.cpp
void join(const Arguments& arguments);

// peers.cpp
void peer_add(const Arguments& arguments);
void peer_set(const Arguments& arguments);
void peer_ensure(const Arguments& arguments);

// peer_removal.cpp
void peer_remove(const Arguments& arguments);

// daemon_commands.cpp
void reload(const Arguments& arguments);
void rotate(const Arguments& arguments);
void peer_renew_psk(const Arguments& arguments);

// identity.cpp
void identity_show(const Arguments& arguments);
void identity_next(const Arguments& arguments);
void identity_switch(const Arguments& arguments);
void identity_cancel(const Arguments& arguments);

// listings.cpp
void peer_list(const Arguments& arguments);
void show_access(const Arguments& arguments);

// keys.cpp
void get(const Arguments& arguments);
void new_keys(const Arguments& arguments);
void claim(const Arguments& arguments);

// check.cpp
void check(const Arguments& arguments);

// status.cpp
void status(const Arguments& arguments);

// watch.cpp
void watch(const Arguments& arguments);

// wireguard.cpp
void run_wireguard(const Arguments& arguments);

}  // namespace treekey::cli
