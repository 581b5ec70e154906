#include "client/etsi/trial.hpp"

#include <openssl/pem.h>
#include <openssl/x509v3.h>
#include <unistd.h>

#include <algorithm>
#include <map>
#include <set>

#include "client/etsi/config.hpp"
#include "common/config/config.hpp"
#include "common/crypto/openssl.hpp"
#include "common/util/fail.hpp"
#include "common/util/text.hpp"

namespace treekey::etsi {
namespace {

using openssl::check;
using openssl::Handle;
using Extensions = std::vector<std::pair<const char*, std::string>>;

constexpr int valid_days = 365;
constexpr int serial_bits = 127;
constexpr std::size_t rsa_bits = 2048;

struct Host {
  std::vector<std::string> saes;
  std::string alternative_names;  ///< in OpenSSL's notation
};
using Hosts = std::map<std::string, Host>;

struct Credential {
  Handle<EVP_PKEY, EVP_PKEY_free> key;
  Handle<X509, X509_free> certificate;
};

/// "NAME=A,B" as NAME and {A, B}.
std::pair<std::string, std::vector<std::string>> split(std::string_view argument,
                                                       std::string_view example) {
  const std::size_t equals = argument.find('=');
  if (equals == std::string_view::npos) {
    reject("{} has no \"=\"; write it like {}", quote(argument), example);
  }
  std::vector<std::string> values;
  for (std::size_t start = equals + 1; start <= argument.size();) {
    const std::size_t end = std::min(argument.find(',', start), argument.size());
    values.emplace_back(trim(argument.substr(start, end - start)));
    start = end + 1;
  }
  return {std::string(trim(argument.substr(0, equals))), values};
}

std::string alternative_name(const std::string& address) {
  const bool bare_ipv6 = std::ranges::count(address, ':') > 1 && !address.starts_with('[');
  const std::string host = Address::parse(bare_ipv6 ? '[' + address + ']' : address).host;
  const Handle<ASN1_OCTET_STRING, ASN1_OCTET_STRING_free> ip(a2i_IPADDRESS(host.c_str()));
  return (ip ? ",IP:" : ",DNS:") + host;
}

void check_sae_name(const std::string& sae) {
  try {
    check_peer_name(sae);  // which makes it safe as a file's name and in TOML
  } catch (const Error&) {
    reject(
        "{} cannot name an SAE in a trial; use up to 64 letters, digits, dots, hyphens and "
        "underscores, starting with a letter or a digit",
        quote(sae));
  }
}

Hosts parse_hosts(const std::vector<std::string>& arguments,
                  const std::vector<std::string>& addresses) {
  Hosts hosts;
  std::set<std::string> seen;
  for (const std::string& argument : arguments) {
    const auto [name, saes] = split(argument, "alice=router-a");
    check_peer_name(name);
    hosts[name].alternative_names = "DNS:localhost,IP:127.0.0.1,IP:::1,DNS:" + name;
    for (const std::string& sae : saes) {
      check_sae_name(sae);
      if (!seen.insert(sae).second) reject("{} is named twice; give each SAE its own ID", sae);
      hosts[name].saes.push_back(sae);
    }
  }
  if (hosts.size() < 2) reject("a trial needs two hosts or more, like alice=router-a bob=router-b");
  for (const std::string& argument : addresses) {
    const auto [name, values] = split(argument, "alice=alice.example");
    if (!hosts.contains(name)) {
      reject("--address names {}, which is not one of the hosts; correct it", quote(name));
    }
    for (const std::string& value : values)
      hosts[name].alternative_names += alternative_name(value);
  }
  return hosts;
}

/// Without an issuer it signs itself.
Credential issue(const std::string& name, KeyType type, const Credential* issuer,
                 Extensions extensions) {
  constexpr std::string_view action = "make a certificate";
  Credential made;
  made.key.reset(check(type == KeyType::rsa ? EVP_PKEY_Q_keygen(nullptr, nullptr, "RSA", rsa_bits)
                                            : EVP_PKEY_Q_keygen(nullptr, nullptr, "EC", "P-256"),
                       action));
  made.certificate.reset(check(X509_new(), action));
  const Credential& signer = issuer != nullptr ? *issuer : made;
  X509* x509 = made.certificate.get();

  const Handle<BIGNUM, BN_free> serial(check(BN_new(), action));
  check(BN_rand(serial.get(), serial_bits, BN_RAND_TOP_ONE, BN_RAND_BOTTOM_ANY), action);
  check(BN_to_ASN1_INTEGER(serial.get(), X509_get_serialNumber(x509)), action);
  check(X509_set_version(x509, X509_VERSION_3), action);
  check(X509_NAME_add_entry_by_txt(X509_get_subject_name(x509), "CN", MBSTRING_UTF8,
                                   as_bytes(name).data(), static_cast<int>(name.size()), -1, 0),
        action);
  check(X509_set_issuer_name(x509, X509_get_subject_name(signer.certificate.get())), action);
  // From yesterday, for hosts whose clocks are behind.
  check(X509_time_adj_ex(X509_getm_notBefore(x509), -1, 0, nullptr), action);
  check(X509_time_adj_ex(X509_getm_notAfter(x509), valid_days, 0, nullptr), action);
  check(X509_set_pubkey(x509, made.key.get()), action);

  extensions.emplace_back("subjectKeyIdentifier", "hash");
  if (issuer != nullptr) {
    extensions.emplace_back("authorityKeyIdentifier", "keyid");
    extensions.emplace_back("basicConstraints", "critical,CA:FALSE");
    extensions.emplace_back("keyUsage", "critical,digitalSignature");
  }
  X509V3_CTX context{};
  X509V3_set_ctx(&context, signer.certificate.get(), x509, nullptr, nullptr, 0);
  for (const auto& [kind, value] : extensions) {
    const Handle<X509_EXTENSION, X509_EXTENSION_free> extension(
        check(X509V3_EXT_nconf(nullptr, &context, kind, value.c_str()), action));
    check(X509_add_ext(x509, extension.get(), -1), action);
  }
  check(X509_sign(x509, signer.key.get(), EVP_sha256()), action);
  return made;
}

template <typename Encode>
void save_pem(const Path& path, mode_t mode, const Encode& encode) {
  const Handle<BIO, BIO_free> pem(check(BIO_new(BIO_s_secmem()), "write PEM"));
  check(encode(pem.get()), "write PEM");
  char* text = nullptr;
  const long size = BIO_get_mem_data(pem.get(), &text);
  write_file(path, as_bytes({text, static_cast<std::size_t>(size)}), {.mode = mode});
}

void save_certificate(const Path& path, const Credential& credential) {
  save_pem(path, 0644,
           [&](BIO* pem) { return PEM_write_bio_X509(pem, credential.certificate.get()); });
}

void save(const Path& folder, const std::string& name, const Credential& credential) {
  save_certificate(folder / (name + ".crt"), credential);
  save_pem(folder / (name + ".key"), 0600, [&](BIO* pem) {
    return PEM_write_bio_PrivateKey(pem, credential.key.get(), nullptr, nullptr, 0, nullptr,
                                    nullptr);
  });
}

std::string config_text(const std::string& own_name, const Hosts& hosts) {
  std::string local;
  std::string remote;
  for (const auto& [name, host] : hosts) {
    for (const std::string& sae : host.saes) {
      if (name == own_name) {
        local += fmt::format("{}\"{}\"", local.empty() ? "" : ", ", sae);
      } else {
        remote += fmt::format("\"{}\" = \"{}\"\n", sae, name);
      }
    }
  }
  return fmt::format(R"(# See treekey-etsi(8). Relative paths start at this file's folder.
listen = "[::]:{}"
socket = "{}/{}"
kme_id = "{}"
certificate = "kme.crt"
private_key = "kme.key"
client_ca = "ca.crt"
local_saes = [{}]

# SAE ID = the peer that serves it, as "treekey status" names it
[remote_saes]
{})",
                     default_gateway_port, default_runtime_dir, control_socket_name, own_name,
                     local, remote);
}

void write_hosts(const Path& folder, const Hosts& hosts, KeyType type) {
  const Credential ca = issue(
      "treekey trial CA", type, nullptr,
      {{"basicConstraints", "critical,CA:TRUE,pathlen:0"}, {"keyUsage", "critical,keyCertSign"}});
  for (const auto& [name, host] : hosts) {
    const Path own = folder / name;
    make_folder(own / "sae", 0755);
    write_file(own / "gateway.toml", as_bytes(config_text(name, hosts)), {.mode = 0644});
    save_certificate(own / "ca.crt", ca);
    save(own, "kme",
         issue(name, type, &ca,
               {{"extendedKeyUsage", "serverAuth"}, {"subjectAltName", host.alternative_names}}));
    for (const std::string& sae : host.saes) {
      save(own / "sae", sae, issue(sae, type, &ca, {{"extendedKeyUsage", "clientAuth"}}));
    }
  }
}

}  // namespace

void make_trial(const Path& folder, const std::vector<std::string>& hosts,
                const std::vector<std::string>& addresses, KeyType type) {
  const Hosts parsed = parse_hosts(hosts, addresses);
  const Path target = folder.has_filename() ? folder : folder.parent_path();
  const std::string name = printable(target.string());
  std::error_code ignored;
  if (target.empty() || std::filesystem::exists(target, ignored)) {
    reject("{} exists, and a trial overwrites nothing; name a new folder", quote(target.string()));
  }
  const Path draft = fmt::format("{}.{}.tmp", target.string(), getpid());
  try {
    write_hosts(draft, parsed, type);
    if (rename(draft.c_str(), target.c_str()) != 0) {
      fail(ErrorCode::failed, "cannot create {}: {}; name another folder", name, errno_text());
    }
  } catch (...) {
    std::filesystem::remove_all(draft, ignored);
    throw;
  }
}

}  // namespace treekey::etsi
